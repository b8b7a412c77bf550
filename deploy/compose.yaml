# Five voters, a simulated greenhouse, Prometheus and Grafana. See docs/operations.md.
#
#   docker compose up --detach
#   docker compose exec node-1 redy status
#   docker compose up --detach --scale listener=10

x-node: &node
  image: redy
  pull_policy: never
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    keygen:
      condition: service_completed_successfully

x-settings: &settings
  # Not eth0, since a container that is connected again gets eth1.
  REDY_NETWORK__INTERFACE: &subnet ${SUBNET:-10.74.73.0/24}
  REDY_NETWORK__KEY_FILE: /etc/redy/secrets/cluster.key
  # For where Docker's firewall drops multicast, as it does on an internal network.
  REDY_NETWORK__SEEDS: node-1:7474,node-2:7474,node-3:7474
  REDY_RING__EXPECT: "3"
  REDY_METRICS__LISTEN: 0.0.0.0:9473

x-secrets: &secrets secrets:/etc/redy/secrets:ro
x-greenhouse: &greenhouse ./greenhouse:/etc/redy/greenhouse:ro

services:
  # Builds the image, and makes the cluster key and the API's token on the first start.
  keygen:
    image: redy
    pull_policy: build
    build:
      context: ..
    network_mode: none
    working_dir: /etc/redy/secrets
    entrypoint: [sh, -ec]
    command:
      - |
        umask 077
        [ -s cluster.key ] || redy keygen --out cluster.key
        [ -s api.token ] || od -An -N32 -tx1 /dev/urandom | tr -d ' \n' >api.token
    volumes: ["secrets:/etc/redy/secrets"]
    # Otherwise each run would leave an empty anonymous volume behind.
    tmpfs: [/var/lib/redy]

  # These two run the greenhouse, as its principal and its replica.
  node-1:
    <<: *node
    hostname: node-1
    environment:
      <<: *settings
      REDY_CONFIG: /etc/redy/greenhouse/redy.toml
      REDY_API__LISTEN: 0.0.0.0:7475
      REDY_API__TOKEN_FILE: /etc/redy/secrets/api.token
    ports: ["127.0.0.1:7475:7475"]
    volumes: ["node-1:/var/lib/redy", *secrets, *greenhouse]
  node-2:
    <<: *node
    hostname: node-2
    environment:
      <<: *settings
      REDY_CONFIG: /etc/redy/greenhouse/redy.toml
    volumes: ["node-2:/var/lib/redy", *secrets, *greenhouse]

  node-3:
    <<: *node
    hostname: node-3
    environment: *settings
    volumes: ["node-3:/var/lib/redy", *secrets]
  node-4:
    <<: *node
    hostname: node-4
    environment: *settings
    volumes: ["node-4:/var/lib/redy", *secrets]
  node-5:
    <<: *node
    hostname: node-5
    environment: *settings
    volumes: ["node-5:/var/lib/redy", *secrets]

  # Each is named after its container, and has an anonymous volume. They do not vote, so that any
  # number of them can be thrown away.
  listener:
    <<: *node
    deploy:
      replicas: 0
    environment:
      <<: *settings
      REDY_RING__ROLE: listener
    volumes: [*secrets]

  mosquitto:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    volumes: ["./greenhouse/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro"]

  sensor:
    image: eclipse-mosquitto:2
    restart: unless-stopped
    init: true
    depends_on: [mosquitto]
    entrypoint: [sh, /sensor.sh]
    volumes: ["./greenhouse/sensor.sh:/sensor.sh:ro"]

  prometheus:
    image: prom/prometheus:v3.5.0
    restart: unless-stopped
    ports: ["127.0.0.1:9090:9090"]
    volumes: ["./prometheus:/etc/prometheus:ro", "prometheus:/prometheus"]

  grafana:
    image: grafana/grafana:12.1.0
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/redy.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./grafana/provisioning:/etc/grafana/provisioning:ro
      - ./grafana/dashboards:/etc/grafana/dashboards:ro

networks:
  default:
    # `true` cuts the containers off from everything else, and publishes no ports.
    internal: ${INTERNAL:-false}
    ipam:
      config: [subnet: *subnet]

volumes:
  secrets:
  node-1:
  node-2:
  node-3:
  node-4:
  node-5:
  prometheus:
