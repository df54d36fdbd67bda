#!/usr/bin/env bash
# Makes certificates for one Dask cluster, and the configuration that requires them.
#
#   make-certificates.sh FOLDER [MOUNT]
#
# MOUNT is the path at which containers will see FOLDER, if that differs.
set -euo pipefail

if (($# < 1 || $# > 2)); then
    echo "usage: $0 FOLDER [MOUNT]" >&2
    exit 2
fi
if [[ -e $1 ]]; then
    echo "$1 exists, and a cluster may be using it; remove it, or name a new folder" >&2
    exit 1
fi
umask 077
mkdir -p -- "$1"
cd -- "$1"
mount=${2:-$PWD}
mount=${mount//\'/\'\'} # quoted for YAML

# OpenSSL reports its progress on stderr, so that is shown only after a failure.
quietly() {
    local output
    output=$("$@" 2>&1) || { echo "$output" >&2 && return 1; }
}
new_key=(-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes)

quietly openssl req -x509 "${new_key[@]}" -days 365 -subj "/CN=dorkdask cluster" \
    -keyout ca.key -out ca.pem
for role in scheduler worker client; do
    quietly openssl req "${new_key[@]}" -subj "/CN=$role" -keyout "$role.key" -out "$role.csr"
    quietly openssl x509 -req -in "$role.csr" -CA ca.pem -CAkey ca.key -days 365 \
        -set_serial "0x$(openssl rand -hex 16)" -extfile <(echo "basicConstraints=CA:FALSE") \
        -out "$role.pem"
    rm "$role.csr"
done
# Without the authority's key, nobody can add a certificate that the cluster trusts.
rm ca.key

cat >dask.yaml <<EOF
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: '$mount/ca.pem'
      scheduler: {cert: '$mount/scheduler.pem', key: '$mount/scheduler.key'}
      worker: {cert: '$mount/worker.pem', key: '$mount/worker.key'}
      client: {cert: '$mount/client.pem', key: '$mount/client.key'}
  # Dask's HTTP pages, which include logs and a proxy, ask for no certificate.
  scheduler:
    http: {routes: []}
  worker:
    http: {routes: []}
EOF
