apiVersion: apps/v1
kind: Deployment
metadata:
  name: vos-worker
  labels: {app.kubernetes.io/name: vos-worker}
spec:
  replicas: 3
  minReadySeconds: 15 # lets one rebalance settle before the next pod goes
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  selector:
    matchLabels: {app.kubernetes.io/name: vos-worker}
  template:
    metadata:
      labels: {app.kubernetes.io/name: vos-worker}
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
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: vos-worker}
      containers:
        - name: worker
          image: vos-stream:0.1.0
          args: [run, --kafka-config, /etc/vos/kafka.properties]
          envFrom:
            - configMapRef: {name: vos-settings}
          ports:
            - {name: http, containerPort: 9464}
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
          # The last worker standing holds every shard, so size each one for the whole sketch.
          resources:
            requests: {cpu: "1", memory: 1536Mi}
            limits: {memory: 1536Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/vos}
            - {name: kafka, mountPath: /etc/vos, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: state
          persistentVolumeClaim: {claimName: vos-state}
        - name: kafka
          secret: {secretName: vos-kafka}
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
