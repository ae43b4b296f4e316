# For Prometheus.
apiVersion: v1
kind: Service
metadata:
  name: vos-worker
  labels: {app.kubernetes.io/name: vos-worker}
spec:
  clusterIP: None # one DNS record for each worker
  publishNotReadyAddresses: true # a restoring worker is the one to watch
  selector: {app.kubernetes.io/name: vos-worker}
  ports:
    - {name: http, port: 9464, targetPort: http}
