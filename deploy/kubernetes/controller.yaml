apiVersion: v1
kind: Service
metadata: {name: controller}
spec:
  # Agents may connect while the controller is still hashing its library.
  publishNotReadyAddresses: true
  selector: {app: cachecast-controller}
  ports:
    - {name: zeromq, port: 7400}
    - {name: metrics, port: 9400}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: controller}
spec:
  serviceName: controller
  replicas: 1
  # With ordered rollout, a pod that never became ready would block its own replacement.
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app: cachecast-controller}
  template:
    metadata:
      labels: {app: cachecast-controller}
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
        - name: controller
          image: cachecast
          args:
            - controller
            - --config=/etc/cachecast/cachecast.toml
            - --state=/var/lib/cachecast/state
            - --keys=/run/keys
            - --listen=tcp://0.0.0.0:7400
            - --metrics=0.0.0.0:9400
            - --log-json
          ports:
            - {name: zeromq, containerPort: 7400}
            - {name: metrics, containerPort: 9400}
          # The first start hashes the whole library.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            failureThreshold: 720
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
          # Not /readyz, which means converged: one absent agent must not hold up a rollout.
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            timeoutSeconds: 10
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /var/lib/cachecast}
            - {name: config, mountPath: /etc/cachecast, readOnly: true}
            - {name: keys, mountPath: /run/keys, readOnly: true}
      volumes:
        - name: config
          configMap: {name: cachecast-config}
        - name: keys
          secret: {secretName: controller-keys, defaultMode: 288}
  volumeClaimTemplates:
    - metadata: {name: state}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
