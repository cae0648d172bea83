#!/bin/sh
# Make a private certificate authority, and a key and certificate for each part of a cluster.
#
#   make-certificates.sh FOLDER [HOST]...
#
# Each HOST is a name or address by which users reach the service over HTTPS.
set -eu
[ $# -ge 1 ] || { echo "usage: $0 FOLDER [HOST]..." >&2; exit 2; }
folder=$1
shift
[ ! -e "$folder/ca.pem" ] || { echo "$folder already holds certificates" >&2; exit 2; }

names=DNS:localhost,IP:127.0.0.1
for host in "$@"; do
    case $host in
        '' | *[!A-Za-z0-9.:-]*) echo "not a host name or address: $host" >&2; exit 2 ;;
        *:*) names=$names,IP:$host ;;
        *[!0-9.]*) names=$names,DNS:$host ;;
        *) names=$names,IP:$host ;;
    esac
done

umask 077
mkdir -p "$folder"
cd "$folder"

certificate() {
    name=$1
    shift
    openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out "$name.key"
    openssl req -x509 -config /dev/null -key "$name.key" -out "$name.pem" -subj "/CN=l0dist $name" "$@"
    chmod 644 "$name.pem"
}

signed() {
    certificate "$@" -days 825 -CA ca.pem -CAkey ca.key \
        -addext basicConstraints=critical,CA:FALSE -addext keyUsage=critical,digitalSignature
}

certificate ca -days 3650 \
    -addext basicConstraints=critical,CA:TRUE -addext keyUsage=critical,keyCertSign
for role in scheduler worker client; do
    signed "$role" -addext extendedKeyUsage=serverAuth,clientAuth
done
signed https -addext extendedKeyUsage=serverAuth -addext "subjectAltName=$names"
echo "Certificates are in $folder. Keep ca.key off the cluster: it can admit anyone to it."
