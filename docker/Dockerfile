# From the project's root:
#   docker build -f docker/Dockerfile -t femag .
#   docker run --rm --user "$(id -u)" -v "$PWD:/data" femag mpirun -n 2 python my_script.py
# The libraries are conda-forge's, which has them for x86-64 and for ARM.
FROM mambaorg/micromamba:2

USER root
WORKDIR /opt/femag
COPY environment.yml .
RUN micromamba install --yes --name base --file environment.yml && micromamba clean --all --yes
ARG MAMBA_DOCKERFILE_ACTIVATE=1
# --build-arg EXTRAS=3d adds the three-dimensional views.
ARG EXTRAS=
RUN if [ "$EXTRAS" = 3d ]; then micromamba install --yes --name base --channel conda-forge pyvista \
      && apt-get update \
      && apt-get install -y --no-install-recommends libegl1 libegl-mesa0 libgl1-mesa-dri \
      && rm -rf /var/lib/apt/lists/*; fi
COPY . .
RUN pip install --no-cache-dir --no-deps .
# The installation's own cache serves every user. Its kernels suit the processor that builds them.
RUN FEMAG_CACHE="$CONDA_PREFIX/share/femag/cache" femag compile \
  && chmod -R a+rX "$CONDA_PREFIX/share/femag"
RUN install -d -o "$MAMBA_USER" /data

USER $MAMBA_USER
WORKDIR /data
CMD ["mpirun", "-n", "2", "python", "/opt/femag/demos/sp4.py"]
