#!/usr/bin/env bash
# Makes an authority, and one certificate that the scheduler, the workers and the client all use.
# Usage: certificates.sh FOLDER        (writes ca.pem, cert.pem and key.pem, valid for a year)
set -euo pipefail
folder=${1:?Usage: certificates.sh FOLDER}
umask 077
mkdir "$folder"
cd "$folder"
new=(openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 365)
"${new[@]}" -subj /CN=lensscan-authority -keyout ca-key.pem -out ca.pem \
  -addext keyUsage=critical,keyCertSign 2>/dev/null
"${new[@]}" -subj /CN=lensscan -keyout key.pem -out cert.pem -CA ca.pem -CAkey ca-key.pem \
  -addext basicConstraints=critical,CA:FALSE 2>/dev/null
rm ca-key.pem  # so that no further certificate can be signed
