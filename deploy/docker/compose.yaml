name: dorkdask

x-dorkdask: &dorkdask
  image: dorkdask
  pull_policy: never
  # Your own ids, so that the containers can read the keys and you own the store.
  user: ${DORKDASK_USER:?set it to "$(id -u):$(id -g)"}
  init: true
  volumes:
    - ${DORKDASK_TLS:?set it to the folder of the certificates}:/etc/dask:ro
    - ${DORKDASK_DATA:?set it to the folder of the run file}:/data

services:
  scheduler:
    <<: *dorkdask
    command: [dask, scheduler, --protocol, tls, --port, "8786",
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  worker:
    <<: *dorkdask
    command: [dask, worker, "tls://scheduler:8786", --nthreads, "1",
              --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  run:
    <<: *dorkdask
    command: [dorkdask, run, run.toml, -o, run.zarr, --resume,
              --scheduler, "tls://scheduler:8786", --workers, "2"]
    # Compose stops this service before the workers, which write its last checkpoint.
    depends_on: [worker]
    stop_grace_period: 2m

networks:
  default:
    internal: true
