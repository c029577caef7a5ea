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
      backoffLimit: 0  # the next run tries again
      template:
        spec:
          restartPolicy: Never
          containers:
            - name: batch
              image: rs-covgmm
              imagePullPolicy: IfNotPresent
              # 3 says that a scene was rejected, which is a verdict and no failure.
              command: ["sh", "-c", "rs-covgmm batch /job/job.toml || test $? = 3"]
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
