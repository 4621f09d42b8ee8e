# In this folder, with your files in ./library:
#   cachecast index library
#   cachecast keys --transmitters 3
#   RUN_AS=$(id -u) docker compose up --build
x-member: &member
  image: cachecast:local
  # Secrets keep the owner and the mode that they have on the host.
  user: "${RUN_AS:-10001}"
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]

services:
  origin:
    <<: *member
    image: "${NGINX_IMAGE:-nginx:stable}"
    entrypoint: [nginx, -e, stderr, -c, /etc/cachecast/nginx.conf]
    tmpfs: ["/tmp:mode=1777"]
    volumes:
      - ./library:/srv/library:ro
      - ./nginx.conf:/etc/cachecast/nginx.conf:ro
  controller:
    <<: *member
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
      args: {BASE: "${BASE_IMAGE:-python:3.11-slim}"}
    depends_on: [origin]
    command: >-
      controller --config=/etc/cachecast/cachecast.toml --state=/var/lib/cachecast/state --keys=/run/secrets
      --listen=tcp://0.0.0.0:7400 --metrics=0.0.0.0:9400 --library=http://origin:8080
    ports: ["127.0.0.1:7400:7400", "127.0.0.1:9400:9400"]
    secrets: [controller.key_secret, operator.key, tx-0.key, tx-1.key, tx-2.key]
    volumes:
      - controller:/var/lib/cachecast
      - ./cachecast.toml:/etc/cachecast/cachecast.toml:ro
  gateway:
    <<: *member
    depends_on: [controller]
    # It asks nobody who they are, so its port is published on the host's loopback alone.
    command: >-
      gateway --connect=tcp://controller:7400 --keys=/run/secrets --host=0.0.0.0 --port=8080 --insecure
    ports: ["127.0.0.1:8080:8080"]
    secrets: [controller.key, operator.key_secret]
  tx-0:
    <<: *member
    depends_on: [controller]
    command: >-
      agent --name=tx-0 --connect=tcp://controller:7400 --store=/var/lib/cachecast/store --keys=/run/secrets
      --library=http://origin:8080
    secrets: [controller.key, tx-0.key_secret]
    volumes: ["tx-0:/var/lib/cachecast"]
  tx-1:
    <<: *member
    depends_on: [controller]
    command: >-
      agent --name=tx-1 --connect=tcp://controller:7400 --store=/var/lib/cachecast/store --keys=/run/secrets
      --library=http://origin:8080
    secrets: [controller.key, tx-1.key_secret]
    volumes: ["tx-1:/var/lib/cachecast"]
  tx-2:
    <<: *member
    depends_on: [controller]
    command: >-
      agent --name=tx-2 --connect=tcp://controller:7400 --store=/var/lib/cachecast/store --keys=/run/secrets
      --library=http://origin:8080
    secrets: [controller.key, tx-2.key_secret]
    volumes: ["tx-2:/var/lib/cachecast"]

volumes: {controller: {}, tx-0: {}, tx-1: {}, tx-2: {}}

secrets:
  controller.key: {file: keys/controller.key}
  controller.key_secret: {file: keys/controller.key_secret}
  operator.key: {file: keys/operator.key}
  operator.key_secret: {file: keys/operator.key_secret}
  tx-0.key: {file: keys/tx-0.key}
  tx-0.key_secret: {file: keys/tx-0.key_secret}
  tx-1.key: {file: keys/tx-1.key}
  tx-1.key_secret: {file: keys/tx-1.key_secret}
  tx-2.key: {file: keys/tx-2.key}
  tx-2.key_secret: {file: keys/tx-2.key_secret}
