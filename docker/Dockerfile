# From the project's root:
#   docker build -f docker/Dockerfile -t femag .
#   docker run --rm --user "$(id -u)" -v "$PWD:/data" femag mpirun -n 2 python my_script.py
FROM debian:13-slim

WORKDIR /opt/femag
COPY . .
RUN scripts/setup.sh fenicsx && rm -rf /var/lib/apt/lists/* /root/.cache
RUN useradd --create-home femag && install -d -o femag /data

USER femag
ENV PATH=/opt/femag/.venv/bin:$PATH
WORKDIR /data
CMD ["mpirun", "-n", "2", "python", "/opt/femag/demos/sp4.py"]
