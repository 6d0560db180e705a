# Mutual TLS between dclbm, the scheduler and the workers. Set DASK_CONFIG to this file for all
# of them, or copy it into ~/.config/dask/. jobs/make_certificates.sh writes tls/. Paths are
# relative to the working folder: make them absolute unless every process starts in the same one.
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: tls/ca.pem
      scheduler: {cert: tls/scheduler.pem, key: tls/scheduler.key}
      worker: {cert: tls/worker.pem, key: tls/worker.key}
      client: {cert: tls/client.pem, key: tls/client.key}
