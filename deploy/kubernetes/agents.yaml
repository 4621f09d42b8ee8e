apiVersion: v1
kind: Service
metadata: {name: tx}
spec:
  clusterIP: None
  selector: {app: cachecast-agent}
---
apiVersion: apps/v1
kind: StatefulSet
# Pods are named tx-0, tx-1 and so on, which are the agents' names.
metadata: {name: tx}
spec:
  serviceName: tx
  replicas: 3
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: cachecast-agent}
  template:
    metadata:
      labels: {app: cachecast-agent}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: agent
          image: cachecast
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
          args:
            - agent
            - --name=$(POD_NAME)
            - --connect=tcp://controller:7400
            - --store=/var/lib/cachecast/store
            - --keys=/run/keys
            - --probe-file=/run/probe/alive
            - --ready-file=/run/probe/ready
            - --log-json
          readinessProbe:
            exec:
              command: [test, -e, /run/probe/ready]
          livenessProbe:
            exec:
              command: [sh, -c, "find /run/probe/alive -mmin -1 | grep -q ."]
            initialDelaySeconds: 60
          resources:
            requests: {cpu: 50m, memory: 64Mi}
            limits: {cpu: "1", memory: 512Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/cachecast}
            - {name: probe, mountPath: /run/probe}
            # Each pod sees its own secret key and no other.
            - {name: keys, mountPath: /run/keys/controller.key, subPath: controller.key, readOnly: true}
            - {name: keys, mountPath: /run/keys/agent.key_secret, subPathExpr: "$(POD_NAME).key_secret", readOnly: true}
      volumes:
        - name: probe
          emptyDir: {medium: Memory, sizeLimit: 1Mi}
        - name: keys
          secret: {secretName: agent-keys, defaultMode: 288}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
