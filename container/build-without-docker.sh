#!/usr/bin/env bash
# Build the Dockerfile with buildah, on a Debian base made here, so that no engine and no image registry is needed.
# Usage, as root: container/build-without-docker.sh TAG [options of `buildah build`]
set -euo pipefail
cd "$(dirname "$0")/.."
tag=${1:?give the tag of the image}
base=localhost/bids-sparsefod-base

make_base() {
    folder=$(mktemp -d)
    trap 'rm -rf "$folder"' EXIT
    # The base reaches packages as this machine does: with its apt options and the certificates that it trusts.
    apt-config dump Acquire > "$folder/apt.conf"
    mmdebstrap --variant=minbase --include=ca-certificates --aptopt="$folder/apt.conf" \
        --customize-hook='sync-in /usr/local/share/ca-certificates /usr/local/share/ca-certificates' \
        --customize-hook='chroot "$1" update-ca-certificates' \
        bookworm "$folder/root.tar"
    local container
    container=$(buildah from scratch)
    buildah add --quiet "$container" "$folder/root.tar" /
    buildah config --env PATH=/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin \
        --env PIP_CERT=/etc/ssl/certs/ca-certificates.crt "$container"
    buildah commit --quiet --rm "$container" "$base"
}

buildah inspect --type image "$base" > /dev/null 2>&1 || make_base
buildah build --isolation chroot --layers --pull-never --build-arg BASE_IMAGE="$base" --tag "$tag" "${@:2}" .
