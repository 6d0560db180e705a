# `kubectl apply -f cronjob.yaml`. It needs an image with dask-dclbm installed, and a volume
# claim that holds job.toml, the logs, the store and the results.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dclbm
spec:
  schedule: "30 2 * * *"
  timeZone: Etc/UTC
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      # A pod that is evicted is tried again, and goes on from its checkpoint.
      backoffLimit: 3
      podFailurePolicy:
        rules:
          # Bad input (2) and a run held back (3) need a person, not another try.
          - action: FailJob
            onExitCodes: {operator: In, values: [2, 3]}
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: dclbm
              image: your-image-with-dask-dclbm
              command: [dclbm, run, /data/job.toml, --log-format, json]
              env:
                # Without this every pod would compile the kernels again.
                - {name: NUMBA_CACHE_DIR, value: /data/.numba}
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: dclbm-data}
