# `kubectl apply -f cronjob.yaml`. It needs the image of the Dockerfile in your registry, and a
# volume claim that holds job.toml, the logs, the store and the results.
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
          securityContext:
            runAsNonRoot: true
            fsGroup: 10001  # The image's group, which must be able to write to the volume.
            fsGroupChangePolicy: OnRootMismatch
          containers:
            - name: dclbm
              image: your-registry/dask-dclbm
              args: [run, /data/job.toml, --log-format, json]
              env:
                # A kernel that the image lacks is compiled once, and kept here. NUMBA_CACHE_DIR
                # would hide those of the image.
                - {name: XDG_CACHE_HOME, value: /data/.cache}
              securityContext:
                readOnlyRootFilesystem: true
                allowPrivilegeEscalation: false
                capabilities: {drop: [ALL]}
              resources:
                requests: {cpu: "4", memory: 8Gi}
                limits: {memory: 8Gi}
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: tmp, mountPath: /tmp}
          volumes:
            - {name: tmp, emptyDir: {}}
            - name: data
              persistentVolumeClaim: {claimName: dclbm-data}
