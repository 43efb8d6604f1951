// Fixed-size SIMD values for the Cython kernels. No loop over a matrix lives here.
//
// The arithmetic uses the vector extensions of GCC and clang, so the compiler flags of
// each build (portable, AVX2, AVX-512) decide the instructions. Complex numbers are
// interleaved pairs of reals.
#pragma once

#include <cstddef>
#include <cstdint>
#include <type_traits>
#include <utility>

#ifndef KZ_VECTOR_BYTES
#define KZ_VECTOR_BYTES 16
#endif

#if KZ_TUNED
#define KZ_INLINE inline __attribute__((always_inline))
#else
#define KZ_INLINE inline
#endif
#define KZ_EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); ++i)

// A row step takes a few nanoseconds, so a call to one of its parts would show. KZ_FLATTENED
// calls a function with everything inlined into it. GCC does that much sooner in one go than
// level by level, but clang's `flatten` reaches only one level down.
#if KZ_TUNED && !defined(__clang__)
#define KZ_FLATTENED(function, ...) kz::flattened<function>(__VA_ARGS__)
#else
#define KZ_FLATTENED(function, ...) function(__VA_ARGS__)
#endif
#if KZ_TUNED && defined(__clang__)
#undef CYTHON_INLINE
#define CYTHON_INLINE KZ_INLINE
#endif

namespace kz {

struct One { static constexpr int lanes = 1; };
struct Two { static constexpr int lanes = 2; };
struct Eight { static constexpr int lanes = 8; };
struct Sixteen { static constexpr int lanes = 16; };

template <class R> struct Complex { R re, im; };
using float32 = float;
using float64 = double;
using complex64 = Complex<float>;
using complex128 = Complex<double>;

template <class T> struct RealOf { using type = T; };
template <class R> struct RealOf<Complex<R>> { using type = R; };

// What this copy of the arithmetic is compiled for.
using Scalar = KZ_SCALAR;
using Real = RealOf<Scalar>::type;
constexpr bool is_real = sizeof(Scalar) == sizeof(Real);
constexpr bool is_single = sizeof(Real) == 4;
constexpr bool tuned = KZ_TUNED;  // whether speed is worth longer code and extra copies of it
constexpr bool dense_only = KZ_VECTOR_BYTES > 32;  // wider vectors slow sparse rows down

template <class R, int N> struct Register {
    typedef R type __attribute__((vector_size(N * sizeof(R))));
};
template <class R> struct Register<R, 1> { using type = R; };

template <class V, class Narrow> KZ_INLINE V widen(Narrow x) {
#if KZ_VECTOR_BYTES == 32 && !defined(__clang__)
    // GCC 12 would convert the halves separately.
    if constexpr (sizeof(V) == 32 && sizeof(Narrow) == 16) return __builtin_ia32_cvtps2pd256(x);
#endif
    return __builtin_convertvector(x, V);
}

// indices[k], taken from a whole word of them, which spares loads. They must not be negative.
template <class I> KZ_INLINE std::size_t index_at(const I* indices, int k) {
    if constexpr (__BYTE_ORDER__ != __ORDER_LITTLE_ENDIAN__) return indices[k];
    constexpr int in_a_word = sizeof(std::uint64_t) / sizeof(I);
    std::uint64_t word;
    __builtin_memcpy(&word, indices + k / in_a_word * in_a_word, sizeof word);
    return std::make_unsigned_t<I>(word >> k % in_a_word * 8 * sizeof(I));
}

// The entries of `Columns` neighbouring unknowns, for `W::lanes` right-hand sides each.
template <class T, class W, int Columns = 1> struct Pack {
    using R = typename RealOf<T>::type;
    static constexpr int parts = sizeof(T) / sizeof(R);
    static constexpr int period = W::lanes * parts;
    static constexpr int reals = period * Columns;
    static constexpr int widest = KZ_VECTOR_BYTES / sizeof(R);
    static constexpr int size = reals < widest ? reals : widest;
    static constexpr int count = reals / size;
    using V = typename Register<R, size>::type;
    typedef V Unaligned __attribute__((aligned(sizeof(R))));

    V v[count];

    static constexpr int lanes() { return W::lanes; }
    static constexpr int columns() { return Columns; }

    KZ_INLINE void clear() { KZ_EACH(i, count) v[i] = V{}; }
    KZ_INLINE void load(const T* x) { KZ_EACH(i, count) v[i] = read(x, i); }
    KZ_INLINE void store(T* x) const { KZ_EACH(i, count) write(x, i, v[i]); }

    KZ_INLINE Pack operator+(Pack o) const { KZ_EACH(i, count) o.v[i] = v[i] + o.v[i]; return o; }
    KZ_INLINE Pack operator-(Pack o) const { KZ_EACH(i, count) o.v[i] = v[i] - o.v[i]; return o; }
    KZ_INLINE Pack operator*(double c) const {
        Pack o;
        KZ_EACH(i, count) o.v[i] = v[i] * R(c);
        return o;
    }
    // Real by real, also where the entries are complex.
    KZ_INLINE Pack times(Pack o) const { KZ_EACH(i, count) o.v[i] = v[i] * o.v[i]; return o; }

    // The matrix entries of these columns, repeated for each right-hand side.
    KZ_INLINE void spread(const T* a) {
        if constexpr (W::lanes == 1) {
            load(a);
        } else {
            const R* entry = reinterpret_cast<const R*>(a);
            KZ_EACH(i, count) {
                v[i] = build([=](int k) { return entry[(i * size + k) / period * parts + k % parts]; });
            }
        }
    }
    KZ_INLINE void load_single(const float* x) {
        typedef float Single __attribute__((vector_size(size * sizeof(float)), aligned(4)));
        KZ_EACH(i, count) v[i] = widen<V>(*reinterpret_cast<const Single*>(x + i * size));
    }
    // this = x[indices]
    template <class I> KZ_INLINE void collect(const T* x, const I* indices) {
        const R* from = reinterpret_cast<const R*>(x);
        KZ_EACH(i, count) {
            v[i] = build([=](int k) {
                return from[index_at(indices, (i * size + k) / period) * period + k % period];
            });
        }
    }
    // x[indices] = this, in order
    template <class I> KZ_INLINE void distribute(T* x, const I* indices) const {
        R* to = reinterpret_cast<R*>(x);
        KZ_EACH(k, reals) to[std::size_t(indices[k / period]) * period + k % period] = at(k);
    }
    // x[indices] += this, where an index may repeat
    template <class I> KZ_INLINE void add_at(T* x, const I* indices) const {
        std::size_t places[Columns];
        KZ_EACH(k, Columns) places[k] = index_at(indices, k);
        KZ_EACH(k, reals) reinterpret_cast<R*>(x + places[k / period] * W::lanes)[k % period] += at(k);
    }
    // x[indices[0:8]] -= conj(a[0:8]) * this. As many loads as there are registers for come
    // first, since one can wait for a store to the same place in another page.
    template <class I> KZ_INLINE void scatter_eight(const T* a, const I* indices, T* x) const {
        constexpr int together = count < 8 ? 8 / count : 1;
        KZ_EACH(group, 8 / together) {
            Pack entries, values[together];
            T* places[together];
            KZ_EACH(k, together) {
                places[k] = x + index_at(indices, group * together + k) * W::lanes;
                values[k].load(places[k]);
                entries.spread(a + group * together + k);
                values[k].subtract_conjugate_product(entries, *this);
            }
            KZ_EACH(k, together) values[k].store(places[k]);
        }
    }
    // this += a * x
    KZ_INLINE void add_product(const Pack& a, const Pack& x) { multiply<1, 1>(a, x); }
    // this -= conj(a) * x
    KZ_INLINE void subtract_conjugate_product(const Pack& a, const Pack& x) { multiply<-1, -1>(a, x); }

    KZ_INLINE void clip(const T* lower, const T* upper) {
        KZ_EACH(i, count) {
            V low = read(lower, i), high = read(upper, i);
            v[i] = low > v[i] ? low : v[i];
            v[i] = high < v[i] ? high : v[i];
        }
    }

    // Add each lane's real and imaginary parts to its total.
    KZ_INLINE void tally(double* totals) const {
        KZ_EACH(k, reals) totals[k % period / parts] += get(v[k / size], k % size);
    }

    KZ_INLINE void join(Pack<T, One> first, Pack<T, One> second) {
        clear();
        KZ_EACH(k, reals) put(k, k < parts ? first.at(k) : second.at(k - parts));
    }
    KZ_INLINE Pack<T, One> lane(int which) const {
        Pack<T, One> o;
        o.clear();
        KZ_EACH(k, parts) o.put(k, at(which * parts + k));
        return o;
    }

    // The same value in every column.
    KZ_INLINE void fill(const Pack<T, W>& value) {
        if constexpr (Columns == 1) {
            *this = value;
        } else {
            KZ_EACH(i, count) v[i] = build([=](int k) { return value.at((i * size + k) % period); });
        }
    }
    // The sum over the columns.
    KZ_INLINE Pack<T, W> total() const {
        if constexpr (Columns == 1) {
            return *this;
        } else {
            Pack<T, W, Columns / 2> low, high;
            if constexpr (count > 1) {
                KZ_EACH(i, count / 2) low.v[i] = v[i], high.v[i] = v[i + count / 2];
            } else {
                low.clear(), high.clear();
                KZ_EACH(k, reals / 2) low.put(k, at(k)), high.put(k, at(k + reals / 2));
            }
            return (low + high).total();
        }
    }

    KZ_INLINE R at(int k) const { return get(v[k / size], k % size); }
    KZ_INLINE void put(int k, R value) {
        if constexpr (size == 1) v[k] = value; else v[k / size][k % size] = value;
    }

  private:
    // V{f(0), f(1), ...}, which compilers turn into one broadcast or shuffle.
    template <class F, int... K> static KZ_INLINE V build(F f, std::integer_sequence<int, K...>) {
        return V{f(K)...};
    }
    template <class F> static KZ_INLINE V build(F f) {
        return build(f, std::make_integer_sequence<int, size>{});
    }
    static KZ_INLINE R get(V x, int k) {
        if constexpr (size == 1) return x; else return x[k];
    }
    static KZ_INLINE V read(const T* x, int i) {
        return *reinterpret_cast<const Unaligned*>(reinterpret_cast<const R*>(x) + i * size);
    }
    static KZ_INLINE void write(T* x, int i, V value) {
        *reinterpret_cast<Unaligned*>(reinterpret_cast<R*>(x) + i * size) = value;
    }

    // this += Sign * (Re a + Twist * i * Im a) * x
    template <int Sign, int Twist> KZ_INLINE void multiply(const Pack& a, const Pack& x) {
        KZ_EACH(i, count) {
            V re = a.v[i];
            if constexpr (parts == 2) {
                V both = a.v[i], other = x.v[i];
                re = build([=](int k) { return both[k & ~1]; });
                V im = build([=](int k) { return both[k | 1]; });
                V turned = build([=](int k) { return other[k ^ 1]; });
                V signs = build([](int k) { return R(Sign * (k % 2 ? Twist : -Twist)); });
                V product = im * (turned * signs);
                v[i] += Sign > 0 ? product + re * x.v[i] : product - re * x.v[i];
            } else {
                v[i] = Sign > 0 ? v[i] + re * x.v[i] : v[i] - re * x.v[i];
            }
        }
    }
};

// What a dense loop takes at a time: a register of one vector, or one column of eight.
template <class T, class W>
using Strip = Pack<T, W, W::lanes == 1 ? int(KZ_VECTOR_BYTES / sizeof(T)) : 1>;

// Four neighbouring columns of a sparse row.
template <class T, class W> using Quad = Pack<T, W, 4>;

// One entry from each row of a slice.
template <class T> using Slice = Pack<T, One, 8>;

// Two real entries of a sparse row, wherever their columns lie. Loads are what limits a
// long row, and this takes both values, and both 32-bit indices, in one each.
template <class R, class I> struct Duo {
    typedef R V __attribute__((vector_size(2 * sizeof(R)), aligned(sizeof(R))));
    V sum;

    KZ_INLINE void clear() { sum = V{}; }
    // sum += a[0:2] * x[columns[0:2]]
    KZ_INLINE void gather(const R* a, const I* columns, const R* x) {
        auto [i, j] = split(columns);
        sum += *reinterpret_cast<const V*>(a) * V{x[i], x[j]};
    }
    KZ_INLINE Pack<R, One> total() const { return {{sum[0] + sum[1]}}; }
    // x[columns[0:2]] -= a[0:2] * step
    static KZ_INLINE void scatter(const R* a, const I* columns, R* x, Pack<R, One> step) {
        auto [i, j] = split(columns);
        V changed = V{x[i], x[j]} - *reinterpret_cast<const V*>(a) * step.v[0];
        x[i] = changed[0], x[j] = changed[1];
    }

  private:
    static KZ_INLINE std::pair<std::size_t, std::size_t> split(const I* columns) {
        return {index_at(columns, 0), index_at(columns, 1)};
    }
};

// A register of neighbouring entries, in double precision whatever their own.
template <class T> struct Wide {
    using R = typename RealOf<T>::type;
    static constexpr int parts = sizeof(T) / sizeof(R);
    static constexpr int size = KZ_VECTOR_BYTES / sizeof(double);
    typedef double V __attribute__((vector_size(KZ_VECTOR_BYTES), aligned(sizeof(double))));
    typedef R Stored __attribute__((vector_size(size * sizeof(R)), aligned(sizeof(R))));
    V v;

    static constexpr int columns() { return size / parts; }
    KZ_INLINE void clear() { v = V{}; }
    KZ_INLINE void load(const T* a) {
        v = widen<V>(*reinterpret_cast<const Stored*>(a));
    }
    KZ_INLINE void store(T* a) const {
        *reinterpret_cast<Stored*>(a) = __builtin_convertvector(v, Stored);
    }
    KZ_INLINE Wide operator*(double c) const { return {v * c}; }
    KZ_INLINE void scale(const double* factors) {
        if constexpr (parts == 1) v *= *reinterpret_cast<const V*>(factors);
        else v *= build([=](int k) { return factors[k / parts]; });
    }
    template <class I> KZ_INLINE void scale_at(const double* factors, const I* indices) {
        v *= build([=](int k) { return factors[indices[k / parts]]; });
    }
    template <class I> static KZ_INLINE void copy_columns(I* out, const I* indices) {
        __builtin_memcpy(out, indices, columns() * sizeof(I));
    }
    // Add the squares of o, or keep the largest magnitudes.
    KZ_INLINE void take(Wide o, bool largest) {
        v = largest ? larger<V>(v, larger<V>(o.v, -o.v)) : v + o.v * o.v;
    }
    // Pass what was taken on to each column's total.
    KZ_INLINE void merge(double* totals, bool largest) const {
        if constexpr (parts == 1) {
            V old = *reinterpret_cast<const V*>(totals);
            *reinterpret_cast<V*>(totals) = largest ? larger<V>(old, v) : old + v;
        } else {
            KZ_EACH(j, size / parts) {
                double re = v[2 * j], im = v[2 * j + 1];
                totals[j] = largest ? larger(totals[j], larger(re, im)) : totals[j] + (re + im);
            }
        }
    }

    // The same for the single entry a * first * second.
    static KZ_INLINE void scale_one(T* out, const T* a, double first, double second) {
        KZ_EACH(k, parts) reinterpret_cast<R*>(out)[k] = R(part(a, k) * first * second);
    }
    static KZ_INLINE void merge_one(
        double* total, const T* a, double first, double second, bool largest
    ) {
        double result = *total;
        KZ_EACH(k, parts) {
            double x = part(a, k) * first * second;
            result = largest ? larger(result, __builtin_fabs(x)) : result + x * x;
        }
        *total = result;
    }

  private:
    static KZ_INLINE double part(const T* a, int k) { return reinterpret_cast<const R*>(a)[k]; }
    template <class X> static KZ_INLINE X larger(X a, X b) { return a > b ? a : b; }
    template <class F, int... K> static KZ_INLINE V build(F f, std::integer_sequence<int, K...>) {
        return V{f(K)...};
    }
    template <class F> static KZ_INLINE V build(F f) {
        return build(f, std::make_integer_sequence<int, size>{});
    }
};

// Over neighbouring indices: how often one fails to exceed the last, and whether any lies
// outside [0, n).
template <class I> struct IndexTally {
    static constexpr int size = KZ_VECTOR_BYTES / sizeof(I);
    using V = typename Register<I, size>::type;
    typedef V Unaligned __attribute__((aligned(sizeof(I))));
    V ties, signs;

    static constexpr int columns() { return size; }
    KZ_INLINE void clear() { ties = signs = V{}; }
    // Takes indices[0:size], and reads indices[-1].
    KZ_INLINE void add(const I* indices, I last) {
        V these = *reinterpret_cast<const Unaligned*>(indices);
        ties -= these <= *reinterpret_cast<const Unaligned*>(indices - 1);
        signs |= these | (these > last);
    }
    KZ_INLINE std::ptrdiff_t descents() const {
        std::ptrdiff_t sum = 0;
        KZ_EACH(k, size) sum += ties[k];
        return sum;
    }
    KZ_INLINE bool outside() const {
        I any = 0;
        KZ_EACH(k, size) any |= signs[k];
        return any < 0;
    }
};

KZ_INLINE void prefetch(const void* base, std::ptrdiff_t bytes) {
    // Integer arithmetic, because the address may lie past the end of the array.
    __builtin_prefetch(reinterpret_cast<const void*>(reinterpret_cast<std::size_t>(base) + bytes));
    // Without this, GCC takes a function that only prefetches for one that does nothing.
    asm volatile("");
}

template <auto Function, class... A> __attribute__((flatten, noinline)) void flattened(A... a) {
    Function(a...);
}

// A call that stays a call, even in a flattened function.
template <class F, class... A> KZ_INLINE void out_of_line(F* function, A... arguments) {
    asm("" : "+r"(function));
    function(arguments...);
}

}  // namespace kz
