#!/bin/sh
# Write a private certificate authority, and a key and certificate for each role, to tls/,
# where conf/tls.yaml expects them. They last a year.
set -eu
umask 077
mkdir tls
cd tls

certify() {
    name=$1
    shift
    openssl req -x509 -days 365 -noenc -newkey ec -pkeyopt ec_paramgen_curve:P-256 \
        -subj "/CN=dclbm-$name" -keyout "$name.key" -out "$name.pem" "$@"
}

certify ca -addext keyUsage=critical,keyCertSign
for role in scheduler worker client; do
    certify "$role" -CA ca.pem -CAkey ca.key -addext basicConstraints=critical,CA:FALSE
done
