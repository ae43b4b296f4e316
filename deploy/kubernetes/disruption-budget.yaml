apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: vos-worker
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: vos-worker}
