apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dorkdask
spec:
  job:
    spec:
      # With --resume, a container that starts again goes on from the last checkpoint.
      restartPolicy: OnFailure
      terminationGracePeriodSeconds: 120
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
      containers:
        - name: run
          image: &image registry.example.org/dorkdask:0.2.0
          args: [dorkdask, run, /model/run.toml, -o, /data/run.zarr, --resume,
                 --scheduler, "$(DASK_SCHEDULER_ADDRESS)", --workers, "4"]
          env:
            # Unless this is set, the operator sets it to a tcp:// address.
            - &scheduler
              name: DASK_SCHEDULER_ADDRESS
              value: tls://dorkdask-scheduler:8786
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          volumeMounts:
            - &tls-mount {name: tls, mountPath: /etc/dask, readOnly: true}
            - &data-mount {name: data, mountPath: /data}
            - {name: model, mountPath: /model, readOnly: true}
      volumes:
        - &tls
          name: tls
          secret: {secretName: dorkdask-tls}
        - &data
          name: data
          persistentVolumeClaim: {claimName: dorkdask-data}
        - name: model
          configMap: {name: dorkdask-model}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          containers:
            - name: worker
              image: *image
              args: [dask, worker, "$(DASK_SCHEDULER_ADDRESS)", --name, "$(DASK_WORKER_NAME)",
                     --nthreads, "1", --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              env:
                - *scheduler
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {cpu: "1", memory: 2Gi}
              volumeMounts: [*tls-mount, *data-mount]
          volumes: [*tls, *data]
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --protocol, tls, --port, "8786",
                     --no-dashboard, --dashboard-address, "127.0.0.1:0"]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
              resources:
                requests: {cpu: 500m, memory: 1Gi}
              volumeMounts: [*tls-mount]
          volumes: [*tls]
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dorkdask
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
