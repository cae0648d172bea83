# A service, a scheduler and two workers. From the top of the checkout:
#   deploy/make-certificates.sh deploy/tls && sudo chown -R 1000 deploy/tls
#   DATA=/path/to/scans docker compose -f deploy/compose.yaml up --build
name: l0dist

x-common: &common
  build: {context: .., dockerfile: deploy/Dockerfile}
  init: true
  # A worker that loses its scheduler exits with 0, so on-failure would leave it stopped.
  restart: always
  cap_drop: [ALL]
  environment:
    DASK_CONFIG: /etc/l0dist/dask.yaml

# Each container gets only its own keys, and none gets the authority's, which can admit anyone.
x-mounts:
  - &workspace workspace:/workspace
  - &data ${DATA:?name the folder of scans}:/data:ro
  - &settings ./dask.yaml:/etc/l0dist/dask.yaml:ro
  - &authority ./tls/ca.pem:/etc/l0dist/tls/ca.pem:ro

services:
  scheduler:
    <<: *common
    command: >-
      dask scheduler --protocol tls --host scheduler --port 8786
      --no-dashboard --dashboard-address 127.0.0.1:8787
    volumes:
      - *settings
      - *authority
      - ./tls/scheduler.pem:/etc/l0dist/tls/scheduler.pem:ro
      - ./tls/scheduler.key:/etc/l0dist/tls/scheduler.key:ro

  worker:
    <<: *common
    command: >-
      dask worker tls://scheduler:8786 --interface eth0 --nthreads 1 --memory-limit 4GB
      --no-dashboard --dashboard-address 127.0.0.1:0
    volumes:
      - *workspace
      - *data
      - *settings
      - *authority
      - ./tls/worker.pem:/etc/l0dist/tls/worker.pem:ro
      - ./tls/worker.key:/etc/l0dist/tls/worker.key:ro
    deploy: {replicas: 2}
    depends_on: [scheduler]

  service:
    <<: *common
    command: >-
      l0dist serve /workspace --scheduler tls://scheduler:8786 --data-root /data
      --host 0.0.0.0 --port 8765
      --https-cert /etc/l0dist/tls/https.pem --https-key /etc/l0dist/tls/https.key
    volumes:
      - *workspace
      - *data
      - *settings
      - *authority
      - ./tls/client.pem:/etc/l0dist/tls/client.pem:ro
      - ./tls/client.key:/etc/l0dist/tls/client.key:ro
      - ./tls/https.pem:/etc/l0dist/tls/https.pem:ro
      - ./tls/https.key:/etc/l0dist/tls/https.key:ro
    ports: ["127.0.0.1:8765:8765"]
    stop_grace_period: 60s
    depends_on: [scheduler]

volumes:
  workspace:
