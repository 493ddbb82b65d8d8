# Dask workers for heavy jobs. Set workers.scheduler in the ConfigMap to use them.
apiVersion: v1
kind: Service
metadata:
  name: sigstream-dask
spec:
  selector:
    app.kubernetes.io/name: sigstream
    app.kubernetes.io/component: dask-scheduler
  ports:
    - name: scheduler
      port: 8786
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sigstream-dask-scheduler
spec:
  replicas: 1
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: sigstream
      app.kubernetes.io/component: dask-scheduler
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: sigstream:0.1.0
          command: [with-kernels, dask, scheduler]
          args: [--port=8786, --no-dashboard]
          readinessProbe:
            tcpSocket: {port: 8786}
          resources:
            requests: {cpu: 250m, memory: 512Mi}
            limits: {cpu: "1", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /var/lib/sigstream}
      volumes:
        - name: scratch
          emptyDir: {}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: sigstream-dask-worker
spec:
  replicas: 4
  selector:
    matchLabels: &labels
      app.kubernetes.io/name: sigstream
      app.kubernetes.io/component: dask-worker
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: worker
          image: sigstream:0.1.0
          command: [with-kernels, dask, worker]
          args: ["tcp://sigstream-dask:8786", --nthreads=1, --no-dashboard]
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "1", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /var/lib/sigstream}
      volumes:
        - name: scratch
          emptyDir: {}
---
# Dask runs whatever code it is sent, so only sigstream's own pods may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: sigstream-dask
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: sigstream
    matchExpressions:
      - key: app.kubernetes.io/component
        operator: In
        values: [dask-scheduler, dask-worker]
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: sigstream
