# Holds the store. The command and every worker write to it, hence ReadWriteMany.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dorkdask-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 20Gi
