# From the project's root:
#   docker build --platform linux/amd64 -f docker/Dockerfile -t femag .
#   docker run --platform linux/amd64 --rm --user "$(id -u)" -v "$PWD:/data" femag mpirun -n 2 python my_script.py
# DOLFINx's wheel exists for x86-64 only; Apple's and other ARM machines emulate it.
FROM --platform=linux/amd64 debian:13-slim

WORKDIR /opt/femag
COPY . .
# --build-arg EXTRAS=fenicsx,3d adds the three-dimensional views.
ARG EXTRAS=fenicsx
RUN scripts/setup.sh "$EXTRAS" && rm -rf /var/lib/apt/lists/* /root/.cache
# The installation's own cache serves every user. Its kernels suit the processor that builds them.
RUN FEMAG_CACHE=.venv/share/femag/cache .venv/bin/femag compile && chmod -R a+rX .venv/share/femag
RUN useradd --create-home femag && install -d -o femag /data

USER femag
ENV PATH=/opt/femag/.venv/bin:$PATH
WORKDIR /data
CMD ["mpirun", "-n", "2", "python", "/opt/femag/demos/sp4.py"]
