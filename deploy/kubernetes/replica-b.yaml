# One full copy of the state. The other file differs only in the replica's name.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: vos-replica-b
  labels: {app.kubernetes.io/name: vos-worker}
spec:
  replicas: 2 # workers in this copy
  minReadySeconds: 15 # lets one rebalance settle before the next pod goes
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: vos-worker, vos-replica: b}
  template:
    metadata:
      labels: {app.kubernetes.io/name: vos-worker, vos-replica: b}
    spec:
      terminationGracePeriodSeconds: 75 # final checkpoints may take 60 s
      automountServiceAccountToken: false
      enableServiceLinks: false # they would add variables that start with VOS_
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity: # so that one node does not hold both copies of a partition
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: vos-worker}
                  matchExpressions: [{key: vos-replica, operator: NotIn, values: [b]}]
      containers:
        - name: worker
          image: vos-stream:0.1.0
          args: [run, --replica, b, --kafka-config, /etc/vos/kafka.properties]
          envFrom:
            - configMapRef: {name: vos-settings}
            - secretRef: {name: vos-secrets} # VOS_API_TOKEN, and any keys to the bucket
          ports:
            - {name: http, containerPort: 9464}
            - {name: api, containerPort: 8080}
          lifecycle:
            preStop: {sleep: {seconds: 5}} # until the Service has stopped sending queries
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 90
          # Never /readyz here: a restart would only begin a long restore again.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          # A replica's last worker holds every shard, so size each one for the whole sketch.
          resources:
            requests: {cpu: "1", memory: 1536Mi}
            limits: {memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: kafka, mountPath: /etc/vos, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: kafka
          secret: {secretName: vos-kafka}
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
