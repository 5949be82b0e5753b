"""Django under threaded gunicorn. In a project, the last line goes in wsgi.py.

gunicorn examples.django_app:app --threads 16
curl localhost:8000/report; curl localhost:8000/metrics
"""

import time

from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path

from sojourn.adapters.wsgi import SojournMiddleware

settings.configure(ROOT_URLCONF=__name__, ALLOWED_HOSTS=["localhost", "127.0.0.1"])


def user(request, number):
    time.sleep(0.005)
    return JsonResponse({"user": number})


def report(request):
    time.sleep(0.2)
    return JsonResponse({"report": "done"})


urlpatterns = [path("users/<int:number>", user), path("report", report)]

app = SojournMiddleware(get_wsgi_application(), slots=4, max_queue=10, metrics_path="/metrics")
