# Dask's settings for the service, the scheduler and the workers. DASK_CONFIG names this file.
distributed:
  comm:
    require-encryption: true
    tls:
      ca-file: /etc/l0dist/tls/ca.pem
      scheduler: {cert: /etc/l0dist/tls/scheduler.pem, key: /etc/l0dist/tls/scheduler.key}
      worker: {cert: /etc/l0dist/tls/worker.pem, key: /etc/l0dist/tls/worker.key}
      client: {cert: /etc/l0dist/tls/client.pem, key: /etc/l0dist/tls/client.key}
  scheduler:
    # How long a silent worker keeps its tasks. Dask's default is 5 minutes.
    worker-ttl: 60s
    # The service retries by itself, from checkpoints, so Dask need not keep feeding workers to a
    # task that kills them.
    allowed-failures: 1
