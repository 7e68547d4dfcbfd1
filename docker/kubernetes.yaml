# Two instances that share the sensors through a PostgreSQL of yours. They need the ConfigMap
# softsense-sensors and the Secret softsense. See docs/deployment.md.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: softsense
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: softsense
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: softsense
          image: softsense:local  # replace it with the name that you pushed
          args:
            - run
            - /sensors
            - --host=0.0.0.0
            - --advertise=http://$(POD_IP):8000  # other pods cannot look up this one's name
            - --log-format=json
          env:
            - name: POD_IP
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            - name: SOFTSENSE_STORE
              valueFrom:
                secretKeyRef: {name: softsense, key: store}
            - name: PGPASSWORD
              valueFrom:
                secretKeyRef: {name: softsense, key: password}
            - name: SOFTSENSE_WRITE_TOKENS_FILE
              value: /secrets/write.tokens
            - name: SOFTSENSE_READ_TOKENS_FILE
              value: /secrets/read.tokens
          ports:
            - {name: http, containerPort: 8000}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150  # enough to compile, on a processor that the image is not for
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:  # no limit on the processor: a throttled instance misses samples
            requests: {cpu: 500m, memory: 512Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: sensors, mountPath: /sensors, readOnly: true}
            - {name: secrets, mountPath: /secrets, readOnly: true}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: sensors
          configMap: {name: softsense-sensors}
        - name: secrets
          secret: {secretName: softsense}
        - name: tmp
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: softsense
spec:
  selector:
    app.kubernetes.io/name: softsense
  ports:
    - {name: http, port: 8000, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: softsense
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: softsense
