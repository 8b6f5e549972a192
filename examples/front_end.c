/* A simulated front end: one noiseless path, 20 degrees off broadside at 12 m.
 *
 *   cc front_end.c -o front_end -lzmq -lm
 *   ./front_end A.npy tcp://127.0.0.1:5555 &      (writes its combiner to the new file A.npy)
 *   sleep 1; nfbpd receive --combiner A.npy --idle-s 1
 */
#include <complex.h>
#include <math.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
#include <unistd.h>
#include <zmq.h>

enum { N = 256, RF = 4, M = 256, P = 32, FRAMES = 10 };

static struct { /* on a little-endian machine this is the wire format, with no padding */
    char magic[4];
    uint8_t version, kind;
    uint16_t user;
    uint32_t stream, combiner; /* a combiner checksum of 0 is not checked */
    uint64_t frame, time_ns;
    uint32_t rows, columns;
    uint16_t slot, slots;
    uint32_t json_bytes;
    float complex values[M][RF];
} message = {.magic = {'N', 'F', 'B', 'P'}, .version = 1, .kind = 1, .rows = M, .columns = RF, .slots = P};
_Static_assert(sizeof message == 48 + 8 * M * RF, "the header must be 48 bytes");

static float combiner[P][RF][N];
static float complex channel[M][N];

int main(int argc, char **argv) {
    if (argc != 3) return fprintf(stderr, "usage: %s COMBINER.npy ADDRESS\n", argv[0]), 2;
    for (int i = 0; i < P * RF * N; i++) combiner[i / N / RF][i / N % RF][i % N] = rand() & 256 ? 1 : -1;
    FILE *file = fopen(argv[1], "wbx");
    if (!file) return perror(argv[1]), 2;
    fwrite("\x93NUMPY\1\0\x76\0", 1, 10, file);
    int used = fprintf(file, "{'descr': '<f4', 'fortran_order': False, 'shape': (%d, %d, %d)}", P, RF, N);
    fprintf(file, "%*s\n", 117 - used, "");
    if (fwrite(combiner, sizeof combiner, 1, file) != 1 || fclose(file)) return perror(argv[1]), 1;

    const double c = 299792458, carrier = 100e9, band = 10e9, r = 12, sine = sin(20 * M_PI / 180);
    for (int m = 0; m < M; m++)
        for (int n = 0; n < N; n++) {
            double f = carrier + (2 * m - M) * band / (2 * M), x = (n - (N - 1) / 2.0) * c / carrier / 2;
            channel[m][n] = cexp(-2 * I * M_PI * f / c * sqrt(r * r + x * x - 2 * r * x * sine));
        }

    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_XPUB);
    if (zmq_bind(socket, argv[2])) return perror(argv[2]), 1;
    zmq_recv(socket, NULL, 0, 0); /* wait for a subscriber */
    struct timespec now;
    clock_gettime(CLOCK_REALTIME, &now);
    message.stream = now.tv_nsec; /* new at each start, so that a restart shows */
    for (message.frame = 0; message.frame < FRAMES; message.frame++, usleep(50000))
        for (message.slot = 0; message.slot < P; message.slot++) {
            for (int i = 0; i < M * RF; i++) {
                float complex sum = 0;
                for (int n = 0; n < N; n++) sum += combiner[message.slot][i % RF][n] * channel[i / RF][n];
                message.values[i / RF][i % RF] = sum;
            }
            clock_gettime(CLOCK_REALTIME, &now);
            message.time_ns = now.tv_sec * UINT64_C(1000000000) + now.tv_nsec;
            if (zmq_send(socket, &message, sizeof message, 0) < 0) return perror("send"), 1;
        }
    zmq_close(socket);
    return zmq_ctx_term(context); /* waits until all is delivered */
}
