// SIMD values for the loops over packed rows, whose entries come in chunks of eight.
#pragma once

#include "lanes.h"

namespace kz {

// A chunk's columns, read once for both a gather and a scatter.
struct Places {
    std::int64_t at[8];

    template <class I> KZ_INLINE void read(const I* columns) {
        KZ_EACH(k, 8) at[k] = index_at(columns, k);
    }
};

// The unknowns at a chunk's eight columns, with `W::lanes` doubles for each.
template <class W> struct Octet {
    using Sum = Strip<double, W>;
    static constexpr int span = Sum::columns(), count = 8 / span;
    Sum strips[count];

    KZ_INLINE void collect(const double* x, const Places& places) {
        KZ_EACH(i, count) strips[i] = gathered(x, places.at + i * span);
    }
    // In order, so where a column repeats, its last value counts.
    KZ_INLINE void distribute(double* x, const Places& places) const {
        KZ_EACH(i, count) scatter(strips[i], x, places.at + i * span);
    }
    // A chunk's values, repeated for each lane.
    KZ_INLINE void spread(const double* values) {
        KZ_EACH(i, count) strips[i].spread(values + i * span);
    }
    KZ_INLINE void spread(const float* values) {
        if constexpr (span == 1) {
            double wide[8];
            Slice<double> slice;
            slice.load_single(values);
            slice.store(wide);
            spread(wide);
        } else {
            KZ_EACH(i, count) strips[i].load_single(values + i * span);
        }
    }
    KZ_INLINE void fill(const Pack<double, W>& value) { KZ_EACH(i, count) strips[i].fill(value); }
    // GCC would copy the whole struct in halves of a register.
    KZ_INLINE void assign(const Octet& o) { KZ_EACH(i, count) strips[i].v[0] = o.strips[i].v[0]; }

    KZ_INLINE void clip(const Octet& lower, const Octet& upper) {
        KZ_EACH(i, count) {
            auto x = strips[i].v[0], low = lower.strips[i].v[0], high = upper.strips[i].v[0];
            x = low > x ? low : x;
            strips[i].v[0] = high < x ? high : x;
        }
    }
    // The products with `entries`, summed as far as that needs no shuffle.
    KZ_INLINE Sum dot(const Octet& entries) const {
        Sum sum = strips[0].times(entries.strips[0]);
        KZ_EACH(i, count - 1) sum.add_product(entries.strips[i + 1], strips[i + 1]);
        return sum;
    }
    // x[columns] -= this * step, a register at a time, which leaves enough for the addresses
    template <class I>
    KZ_INLINE void subtract_from(double* x, const I* columns, const Sum& step) const {
        KZ_EACH(i, count) {
            std::int64_t places[span];
            KZ_EACH(k, span) places[k] = index_at(columns, i * span + k);
            Sum values = gathered(x, places);
            values.subtract_conjugate_product(strips[i], step);
            scatter(values, x, places);
        }
    }
    // this -= entries * step
    KZ_INLINE void subtract(const Octet& entries, const Sum& step) {
        KZ_EACH(i, count) strips[i].subtract_conjugate_product(entries.strips[i], step);
    }

  private:
    static KZ_INLINE Sum gathered(const double* x, const std::int64_t* places) {
        Sum values;
        if constexpr (span == 1) values.load(x + *places * W::lanes);
        else values.collect(x, places);
        return values;
    }
    static KZ_INLINE void scatter(const Sum& values, double* x, const std::int64_t* places) {
        if constexpr (span == 1) values.store(x + *places * W::lanes);
        else values.distribute(x, places);
    }
};

// A factor that clears a sum or keeps it, without a branch.
constexpr double ZERO_OR_ONE[2] = {0, 1};

template <class To, class From> KZ_INLINE void convert_eight(To* out, const From* in) {
    typedef From In __attribute__((vector_size(4 * sizeof(From)), aligned(sizeof(From))));
    typedef To Out __attribute__((vector_size(4 * sizeof(To)), aligned(sizeof(To))));
    KZ_EACH(i, 2) {
        reinterpret_cast<Out*>(out)[i] =
            __builtin_convertvector(reinterpret_cast<const In*>(in)[i], Out);
    }
}

// out[k] = first + k * stride, for k below 32
KZ_INLINE void count_up(std::uint32_t* out, std::uint32_t first, std::uint32_t stride) {
    constexpr int size = KZ_VECTOR_BYTES / sizeof(std::uint32_t);
    typedef std::uint32_t V __attribute__((vector_size(KZ_VECTOR_BYTES), aligned(4)));
    static constexpr std::uint32_t ramp[8] = {0, 1, 2, 3, 4, 5, 6, 7};
    V run = *reinterpret_cast<const V*>(ramp) * stride + first;
    KZ_EACH(i, 32 / size) reinterpret_cast<V*>(out)[i] = run + i * size * stride;
}

}  // namespace kz
