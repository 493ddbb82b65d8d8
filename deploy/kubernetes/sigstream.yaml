# Two replicas that share the streams. To change their number, see docs/operations.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: sigstream
data:
  config.toml: |
    [mqtt]
    url = "mqtt://mosquitto:1883"
    # Pod 0 connects under this client id, and pod I under sigstream-I.
    client_id = "sigstream"

    [workers]
    # A pod sees all of its node's cores, whatever its limit.
    threads = 2
    # scheduler = "tcp://sigstream-dask:8786"  # With optional/dask.yaml.

    [pipelines.intercom]
    input = "intercoms/+/audio"

    [[pipelines.intercom.stages]]
    type = "echo"
---
apiVersion: v1
kind: Service
metadata:
  name: sigstream
  labels: &labels
    app.kubernetes.io/name: sigstream
    app.kubernetes.io/component: replica
spec:
  clusterIP: None
  # Prometheus should also find a replica that isn't ready.
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - name: http
      port: 9464
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: sigstream
spec:
  # Also the N of --shard, below.
  replicas: 2
  serviceName: sigstream
  podManagementPolicy: Parallel
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: sigstream
      app.kubernetes.io/component: replica
  template:
    metadata:
      labels: *labels
      annotations:
        prometheus.io/scrape: "true"
        prometheus.io/port: "9464"
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: sigstream
          image: sigstream:0.1.0
          args: [serve, /etc/sigstream/config.toml, --shard, "$(POD)/2"]
          env:
            - name: POD
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          envFrom:
            # For SIGSTREAM_MQTT__USERNAME and SIGSTREAM_MQTT__PASSWORD.
            - secretRef: {name: sigstream, optional: true}
          ports:
            - name: http
              containerPort: 9464
          # The store is checked before anything listens, and a large one takes a while.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/sigstream, readOnly: true}
            - {name: state, mountPath: /var/lib/sigstream}
      volumes:
        - name: config
          configMap: {name: sigstream}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 5Gi}
