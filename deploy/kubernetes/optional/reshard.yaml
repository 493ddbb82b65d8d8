# Moves the streams of two replicas to three. Scale the StatefulSet to 0 first.
# One node must be able to mount every replica's volume.

# The new replica's volume, under the name that the StatefulSet will look for.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: state-sigstream-2
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 5Gi}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: sigstream-reshard
spec:
  ttlSecondsAfterFinished: 600
  template:
    spec:
      restartPolicy: OnFailure
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: reshard
          image: sigstream:0.1.0
          args:
            - reshard
            - /etc/sigstream/config.toml
            - --to=3
            - /replicas/0/state
            - /replicas/1/state
            - /replicas/2/state
          envFrom:
            - secretRef: {name: sigstream, optional: true}
          resources:
            requests: {cpu: "1", memory: 1Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/sigstream, readOnly: true}
            - {name: scratch, mountPath: /var/lib/sigstream}
            - {name: state-0, mountPath: /replicas/0}
            - {name: state-1, mountPath: /replicas/1}
            - {name: state-2, mountPath: /replicas/2}
      volumes:
        - name: config
          configMap: {name: sigstream}
        - name: scratch
          emptyDir: {}
        - name: state-0
          persistentVolumeClaim: {claimName: state-sigstream-0}
        - name: state-1
          persistentVolumeClaim: {claimName: state-sigstream-1}
        - name: state-2
          persistentVolumeClaim: {claimName: state-sigstream-2}
