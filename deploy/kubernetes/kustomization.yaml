# First: cachecast keys --transmitters 3 --out deploy/kubernetes/keys
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - controller.yaml
  - agents.yaml
images:
  - name: cachecast
    newTag: local
configMapGenerator:
  - name: cachecast-config
    files:
      - cachecast.toml
secretGenerator:
  - name: controller-keys
    files:
      - keys/controller.key_secret
      - keys/operator.key
      - keys/tx-0.key
      - keys/tx-1.key
      - keys/tx-2.key
  - name: agent-keys
    files:
      - keys/controller.key
      - keys/tx-0.key_secret
      - keys/tx-1.key_secret
      - keys/tx-2.key_secret
