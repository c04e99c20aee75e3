// Three workloads in CUDA, with one point on each thread and its state in registers. Nothing is rescaled or checked.
// Every kernel takes a grid's two axes, and writes the results of each pair in row-major order.

struct Point {
  long long number;
  double first, second;
};

__device__ Point own_point(const double* firsts, const double* seconds, int side) {
  const long long number = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  return {number, firsts[number / side], seconds[number % side]};
}

// Erlang B with 100 servers. The first axis is the load, and the second has one entry.
extern "C" __global__ void erlang(const double* firsts, const double* seconds, int side, long long count, double* out) {
  const long long number = (long long)blockIdx.x * blockDim.x + threadIdx.x;
  if (number >= count) return;
  const double per_load = 1 / firsts[number];
  double reciprocal = 1;
#pragma unroll
  for (int servers = 1; servers <= 100; servers++) reciprocal = fma(servers * per_load, reciprocal, 1.0);
  out[number] = 1 / reciprocal;
}

// The blocking of four classes on 200 units, by Kaufman-Roberts in a ring. The axes are the first and the last load.
extern "C" __global__ void multirate_link(
    const double* firsts, const double* seconds, int side, long long count, double* out) {
  if ((long long)blockIdx.x * blockDim.x + threadIdx.x >= count) return;
  const Point point = own_point(firsts, seconds, side);
  constexpr int CAPACITY = 200, RING = 10, DEMANDS[4] = {1, 2, 5, 10};
  const double offered[4] = {point.first, 2 * 20, 5 * 8, 10 * point.second};
  double ring[RING] = {1}, total = 1;
#pragma unroll
  for (int units = 1; units <= CAPACITY; units++) {
    double flow = 0;
#pragma unroll
    for (int k = 3; k >= 0; k--) flow = fma(offered[k], ring[(units + RING - DEMANDS[k]) % RING], flow);
    ring[units % RING] = flow * (1.0 / units);
    total += ring[units % RING];
  }
  const double per_total = 1 / total;
  double tail = 0;
  double2 blocking[2];
#pragma unroll
  for (int free_units = 0, k = 0; free_units < RING; free_units++) {
    tail += ring[(CAPACITY - free_units) % RING];
    if (free_units + 1 == DEMANDS[k]) {
      (k % 2 ? blocking[k / 2].y : blocking[k / 2].x) = tail * per_total;
      k++;
    }
  }
  ((double2*)out)[2 * point.number] = blocking[0];
  ((double2*)out)[2 * point.number + 1] = blocking[1];
}

// `low_loss` with buffers of 50, a service rate of 1 and a jump of 0.3. The axes are the high and the low rate.
// The chain is solved one length of the low queue at a time, by a pass down the high queue and a pass up.
extern "C" __global__ void priority(
    const double* firsts, const double* seconds, int side, long long count, double* out) {
  if ((long long)blockIdx.x * blockDim.x + threadIdx.x >= count) return;
  const Point point = own_point(firsts, seconds, side);
  constexpr int HIGH = 50, LOW = 50;
  constexpr double JUMP = 0.3;
  const double low_rate = point.second, to_high = point.first + JUMP * low_rate, to_low = (1 - JUMP) * low_rate;

  double steps_down[HIGH + 1], weights[HIGH + 1] = {}, leaving = low_rate;
#pragma unroll
  for (int high = HIGH; high > 0; high--) {
    steps_down[high] = 1 / (1 + leaving);
    leaving = fma(to_high * steps_down[high], leaving, to_low);
  }

  double total = 0, level = 0;
#pragma unroll 1
  for (int low = 0; low <= LOW; low++) {
    if (low == LOW) {  // a full low queue has no way up
#pragma unroll
      for (int high = 1; high <= HIGH; high++) steps_down[high] = 1;
    }
    double entering = low ? to_low * weights[0] : 1, carried = 0;
#pragma unroll
    for (int high = HIGH; high > 0; high--) {
      const double from_below = (high == HIGH ? low_rate : to_low) * weights[high];
      entering += from_below;
      carried = (carried + from_below) * steps_down[high];
      weights[high] = carried;
    }
    weights[0] = level = entering;
#pragma unroll
    for (int high = 1; high <= HIGH; high++) {
      weights[high] = fma(to_high * steps_down[high], weights[high - 1], weights[high]);
      level += weights[high];
    }
    total += level;
  }
  out[point.number] = ((1 - JUMP) * level + JUMP * weights[HIGH]) / total;
}
