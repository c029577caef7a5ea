# Run bucket.toml every hour on Kubernetes, in the image that Containerfile makes:
#     kubectl create configmap rs-covgmm-job --from-file=job.toml=pipelines/bucket.toml
#     kubectl create secret generic rs-covgmm-keys --from-env-file=YOUR_AWS_VARIABLES
#     kubectl apply -f pipelines/cronjob.yaml
# To hand the scenes to a Dask cluster, add `scheduler` to the job, and give its workers the same secret.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: rs-covgmm
spec:
  schedule: "0 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      activeDeadlineSeconds: 43200  # or a run that hangs would keep all later ones from starting
      backoffLimit: 0  # the next run tries again
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: batch
              image: rs-covgmm
              imagePullPolicy: IfNotPresent
              # The shell passes SIGTERM on, so that the run gives up its lease. It takes 3 for success, since
              # a rejected scene is a verdict and no failure.
              command:
                - sh
                - -c
                - |
                  rs-covgmm batch /job/job.toml &
                  trap 'kill -TERM $!; wait $!; exit 143' TERM
                  wait $! || test $? = 3
              envFrom:
                - secretRef:
                    name: rs-covgmm-keys
              resources:
                limits:
                  cpu: "4"  # as many scenes are done at once
                  memory: 6Gi
              volumeMounts:
                - name: job
                  mountPath: /job
          volumes:
            - name: job
              configMap:
                name: rs-covgmm-job
