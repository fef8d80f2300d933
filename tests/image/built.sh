#!/bin/bash
# Build the image without an image registry, then run a command for which buildah has a container
# of it, named "neurodecon". Needs root, and Debian's buildah, crun and mmdebstrap.
# With IMAGE_STORE=FOLDER the layers are kept there, so that a later run builds only what changed.
set -euo pipefail

for program in buildah mmdebstrap unshare; do
    command -v $program > /dev/null || { echo "$program is not installed." >&2; exit 1; }
done
((EUID == 0)) || { echo "Building the image needs root." >&2; exit 1; }

store=${IMAGE_STORE:-$(mktemp -d)}
[[ ${IMAGE_STORE:-} ]] || trap 'rm -rf --one-file-system "$store"' EXIT
mkdir -p "$store"
store=$(realpath "$store")
chmod 755 "$store"
export BUILDAH_ISOLATION=chroot CONTAINERS_STORAGE_CONF=$store/storage.conf
# Layers need overlay mounts. Without those, each would be a copy of the whole image.
driver=vfs
[[ ${IMAGE_STORE:-} ]] && driver=overlay
cat > "$CONTAINERS_STORAGE_CONF" << END
[storage]
driver = "$driver"
graphroot = "$store/images"
runroot = "$store/run"
END

has() { buildah inspect --type "$1" "$2" &> /dev/null; }

# Debian's own Python stands in for the base image, from the sources that apt uses here.
base=$(awk '/^FROM/ {print $2; exit}' Dockerfile)
if ! has image "$base"; then
    sources=/etc/apt/sources.list.d/debian.sources
    [[ -f $sources ]] || sources=/etc/apt/sources.list
    mmdebstrap --quiet --variant=minbase bookworm "$store/base.tar" "$sources" \
        --include=python3,python3-venv,python-is-python3,ca-certificates
    empty=$(buildah from scratch)
    buildah add --quiet "$empty" "$store/base.tar" /
    buildah config --env PATH=/usr/local/bin:/usr/bin:/bin "$empty"
    buildah commit --quiet --rm "$empty" "$base"
    rm "$store/base.tar"
fi

buildah bud --pull-never ${IMAGE_STORE:+--layers} --tag neurodecon \
    --volume /etc/ssl/certs:/etc/ssl/certs:ro .
if has container neurodecon; then buildah rm neurodecon; fi
buildah from --pull-never --name neurodecon neurodecon
"$@"
