# Any Debian 12 image will do. The pins in container/requirements.txt are for its Python, 3.11.
ARG BASE_IMAGE=debian:bookworm-slim

FROM ${BASE_IMAGE} AS python
RUN apt-get update \
    && apt-get install --yes --no-install-recommends python3 \
    && rm -rf /var/lib/apt/lists/*

FROM python AS build
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates python3-venv
ENV PATH=/opt/sparsefod/bin:$PATH
COPY container/requirements.txt /src/container/
RUN python3 -m venv /opt/sparsefod && pip install --no-cache-dir --no-deps --requirement /src/container/requirements.txt

COPY pyproject.toml setup.cfg README.md /src/
COPY bids_sparsefod /src/bids_sparsefod
RUN pip install --no-cache-dir --no-deps /src && pip check

# The .pth file makes every Python of the image choose a portable CPU target before numba starts.
COPY container/kernel_cache.py container/kernel_target.py /opt/sparsefod/container/
COPY container/warm_kernels.py /src/container/
RUN printf '%s\n' /opt/sparsefod/container 'import kernel_target; kernel_target.choose()' \
        > "$(python -c 'import site; print(site.getsitepackages()[0])')/kernel_target.pth" \
    && python /src/container/warm_kernels.py \
    && chmod -R a+rX /opt/sparsefod/container

FROM python
LABEL org.opencontainers.image.title="bids-sparsefod" \
      org.opencontainers.image.description="Crossing fibres from short diffusion MRI scans, by sparse reconstruction"
COPY --from=build /opt/sparsefod /opt/sparsefod
RUN useradd --create-home --uid 1000 sparsefod
ENV PATH=/opt/sparsefod/bin:$PATH \
    LANG=C.UTF-8 \
    NIPYPE_NO_ET=1 \
    NUMBA_CACHE_LOCATOR_CLASSES=kernel_cache.ImageLocator
USER 1000:1000
WORKDIR /tmp
ENTRYPOINT ["/opt/sparsefod/bin/bids-sparsefod"]
