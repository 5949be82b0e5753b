"""Flask under threaded gunicorn, with the metrics of both workers on one page.

METRICS_DIR=$(mktemp -d) gunicorn examples.flask_app:app --workers 2 --threads 16 --preload
curl localhost:8000/report; curl localhost:8000/metrics
"""

import os
import time

from flask import Flask

from sojourn.adapters.wsgi import SojournMiddleware

app = Flask(__name__)
# A waiting request occupies a thread: 4 + 10 leaves threads free to refuse and to be scraped.
app.wsgi_app = SojournMiddleware(
    app.wsgi_app,
    slots=4,
    max_queue=10,
    metrics_path="/metrics",
    metrics_dir=os.environ.get("METRICS_DIR"),
)


@app.get("/users/<int:number>")
def user(number):
    time.sleep(0.005)
    return {"user": number}


@app.get("/report")
def report():
    time.sleep(0.2)
    return {"report": "done"}
