# sojourn as a sidecar: the Service sends traffic to the proxy, and the proxy to the app beside it.
# Build the image from dashboards/Dockerfile. The preStop sleeps need Kubernetes 1.30 or later.
apiVersion: v1
kind: ConfigMap
metadata:
  name: app-sojourn
data:
  sojourn.yaml: |
    version: 1
    slots: 4  # as many requests as one pod of the app works on at once
    timeout: 30s
    proxy:
      upstream: http://127.0.0.1:8000
      listen: 0.0.0.0:8080
      admin: 0.0.0.0:8081
      drain_timeout: 30s
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: app
spec:
  replicas: 2  # remove this if you add autoscaler.yml, or each apply resets the number
  selector:
    matchLabels:
      app.kubernetes.io/name: app
  template:
    metadata:
      labels:
        app.kubernetes.io/name: app
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "8081"
    spec:
      terminationGracePeriodSeconds: 50
      # Not a native sidecar (an init container that keeps running): one of those is stopped after
      # the app, and the proxy needs the app to drain its queue.
      containers:
        - name: app  # a stand-in: put your own service here
          image: python:3.12-slim
          command: [python, -m, http.server, "8000", --directory, /usr/local/lib/python3.12]
          readinessProbe:
            tcpSocket:
              port: 8000
          lifecycle:
            preStop:
              sleep:
                seconds: 36  # outlast the proxy's sleep and drain
        - name: sojourn
          image: sojourn:0.2.0
          args: [proxy, --config=/etc/sojourn/sojourn.yaml]
          ports:
            - name: http
              containerPort: 8080
            - name: admin
              containerPort: 8081
          readinessProbe:
            httpGet:
              path: /readyz
              port: admin
          lifecycle:
            preStop:
              sleep:
                seconds: 5  # keep accepting until the Service has dropped this pod
          resources:
            requests:
              cpu: 250m
              memory: 384Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            runAsNonRoot: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: config
              mountPath: /etc/sojourn
              readOnly: true
            - name: scratch
              mountPath: /tmp
      volumes:
        - name: config
          configMap:
            name: app-sojourn
        - name: scratch
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: app
spec:
  selector:
    app.kubernetes.io/name: app
  ports:
    - name: http
      port: 80
      targetPort: http
