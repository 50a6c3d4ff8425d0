/* The simulation workload in vectorised C with OpenMP: about the most that a CPU can do with
   Threefry-2x32-20 and the Box-Muller transform. A block of paths stays in the first-level cache
   for all its steps, both normals of each draw are used, and no library function is called. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define BLOCK 256
#define MIX(bits) left += right; right = ((right << bits) | (right >> (32 - bits))) ^ left;
#define ODD_ROUNDS MIX(13) MIX(15) MIX(26) MIX(6)
#define EVEN_ROUNDS MIX(17) MIX(29) MIX(16) MIX(24)

typedef struct {
    float intercept, slope, reference_effect, adaptation, volatility, discount_rate, cost;
    float base_price, pass_through, start, dt;
} Workload;

static inline float logarithm(float value) {
    int32_t bits;
    memcpy(&bits, &value, 4);
    bits -= 0x3f3504f3;
    float exponent = bits >> 23, mantissa;
    bits = (bits & 0x7fffff) + 0x3f3504f3;
    memcpy(&mantissa, &bits, 4);
    float ratio = (mantissa - 1) / (mantissa + 1), q = ratio * ratio;
    return 0.69314718f * exponent + ratio * (2 + q * (2.f / 3 + q * (2.f / 5 + q * (2.f / 7))));
}

/* `paths` is a multiple of BLOCK, and `steps` is even. */
void simulate(const Workload *given, int paths, int steps, uint32_t key0, uint32_t key1,
              float *profit) {
    const Workload w = *given;
    const uint32_t key2 = key0 ^ key1 ^ 0x1BD11BDA;
    const float pull = w.adaptation * w.dt, shake = w.volatility * sqrtf(w.dt);
    const float decay = expf(-w.discount_rate * w.dt);
#pragma omp parallel for schedule(static)
    for (int first = 0; first < paths; first += BLOCK) {
        float state[BLOCK], earned[BLOCK], normals[2][BLOCK];
        uint32_t words[2][BLOCK];
        float weight = -expm1f(-w.discount_rate * w.dt) / w.discount_rate;
        for (int i = 0; i < BLOCK; i++) state[i] = w.start, earned[i] = 0;
        for (int pair = 0; pair < steps / 2; pair++) {
#pragma omp simd
            for (int i = 0; i < BLOCK; i++) {
                uint32_t left = first + i + key0, right = pair + key1;
                ODD_ROUNDS left += key1; right += key2 + 1;
                EVEN_ROUNDS left += key2; right += key0 + 2;
                ODD_ROUNDS left += key0; right += key1 + 3;
                EVEN_ROUNDS left += key1; right += key2 + 4;
                ODD_ROUNDS words[0][i] = left + key2; words[1][i] = right + key0 + 5;
            }
#pragma omp simd
            for (int i = 0; i < BLOCK; i++) {
                float uniform = ((int32_t)(words[0][i] >> 1) + 0.5f) * 0x1p-31f;
                float radius = sqrtf(-2 * logarithm(uniform));
                float angle = (int32_t)words[1][i] * (3.14159265f * 0x1p-32f), q = angle * angle;
                float cosine = 1 + q * (-1.f / 2 + q * (1.f / 24 + q * (-1.f / 720
                    + q * (1.f / 40320 - q * (1.f / 3628800)))));
                float sine = 1 + q * (-1.f / 6 + q * (1.f / 120 + q * (-1.f / 5040
                    + q * (1.f / 362880 - q * (1.f / 39916800)))));
                normals[0][i] = (words[0][i] & 1 ? radius : -radius) * cosine;
                normals[1][i] = radius * angle * sine;
            }
            for (int half = 0; half < 2; half++, weight *= decay) {
#pragma omp simd
                for (int i = 0; i < BLOCK; i++) {
                    float seen = fmaxf(state[i], 0);
                    float price = fmaxf(w.base_price + w.pass_through * seen, 0);
                    float units = w.intercept - w.slope * price
                        - w.reference_effect * (price - seen);
                    earned[i] += weight * (price - w.cost) * units;
                    state[i] += pull * (price - seen) + shake * sqrtf(seen) * normals[half][i];
                }
            }
        }
        memcpy(profit + first, earned, sizeof earned);
    }
}
