# Scales the Deployment of kubernetes.yml on its load. It needs prometheus-adapter, or another
# server of custom metrics, and a Prometheus that gives each series `namespace` and `pod` labels.
apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: app
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: app
  minReplicas: 2
  maxReplicas: 20  # a stuck dependency raises the load too, and more pods will not mend it
  metrics:
    - type: Pods
      pods:
        metric:
          name: sojourn_load_ratio
        target:
          type: AverageValue
          averageValue: 700m
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 30  # a shorter burst is for the queue
    scaleDown:
      stabilizationWindowSeconds: 300
