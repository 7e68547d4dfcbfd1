# The example reactor, the service and PostgreSQL. See docs/deployment.md.
name: softsense

x-softsense: &softsense
  build:
    context: ..
    dockerfile: docker/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped

services:
  # The simulator has no security, and so listens on loopback only. The service joins its network
  # to reach it. For a real plant, remove this and move `ports` to the service.
  plant:
    <<: *softsense
    command: [simulate, reactor]
    environment:
      SOFTSENSE_TOKEN: ${SOFTSENSE_TOKEN:?set it to a secret of your own}
    healthcheck:
      disable: true
    ports: ["127.0.0.1:8000:8000"]

  service:
    <<: *softsense
    network_mode: service:plant
    environment:
      SOFTSENSE_STORE: postgresql://softsense@database/softsense
      SOFTSENSE_WRITE_TOKENS: lab:${SOFTSENSE_TOKEN:?set it to a secret of your own}
      PGPASSWORD: ${POSTGRES_PASSWORD:?set it to a secret of your own}
    volumes: ["../plant_configs/reactor.yaml:/sensors/reactor.yaml:ro"]
    stop_grace_period: 30s
    depends_on:
      database:
        condition: service_healthy
      plant:
        condition: service_started
        restart: true

  database:
    image: postgres:15
    environment:
      POSTGRES_USER: softsense
      POSTGRES_DB: softsense
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it to a secret of your own}
    volumes: ["journal:/var/lib/postgresql/data"]
    healthcheck:
      # Over TCP: while it makes its first database, it answers on its socket only.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, softsense]
      interval: 2s
      retries: 30
    restart: unless-stopped

volumes:
  journal:
