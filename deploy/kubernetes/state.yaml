# All workers mount it, so that a partition moves by its checkpoint and not by replay.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: vos-state
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 5Gi}
