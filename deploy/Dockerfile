# Build from the top of the checkout: docker build -f deploy/Dockerfile -t l0dist .
# The image contains FFTW, inside pyFFTW, so passing it on to others is subject to the GPL.
FROM python:3.11-slim
COPY pyproject.toml README.md /source/
COPY l0dist /source/l0dist
RUN pip install --no-cache-dir "/source[nufft,s3]" \
    && useradd --create-home --uid 1000 l0dist \
    && install -d -o l0dist -m 700 /workspace
USER l0dist
VOLUME /workspace
CMD ["l0dist", "serve", "/workspace"]
