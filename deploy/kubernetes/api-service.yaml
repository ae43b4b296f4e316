# Queries over HTTP. Any ready worker of either replica answers any query.
apiVersion: v1
kind: Service
metadata:
  name: vos-api
  labels: {app.kubernetes.io/name: vos-worker}
spec:
  selector: {app.kubernetes.io/name: vos-worker}
  ports:
    - {name: api, port: 8080, targetPort: api}
