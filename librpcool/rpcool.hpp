// The C++17 face of librpcool. See docs/cxx.md.
//
// Shared data is const all the way down: a stored pointer is to const, and slices and
// containers give const elements. Only a Tx or a Buffer hands out anything else.
#ifndef RPCOOL_HPP
#define RPCOOL_HPP

#include <array>
#include <chrono>
#include <exception>
#include <iterator>
#include <optional>
#include <stdexcept>
#include <string>
#include <string_view>
#include <type_traits>
#include <utility>

#include "rpcool.h"

namespace rpcool {

// What every failure of the library throws.
class Error : public std::runtime_error {
public:
	Error(int code, uint32_t status, const char *message) : runtime_error(message), code_(code), status_(status) {}
	int code() const noexcept { return code_; }          // RPCOOL_E_...
	uint32_t status() const noexcept { return status_; } // gRPC's codes, or a handler's own

private:
	int code_;
	uint32_t status_;
};

// Bounds a wait. Zero is no bound.
using Timeout = std::chrono::nanoseconds;

// Go tells these from int64 and uint64, so C++ must too.
using Int = long long;
using Uint = unsigned long long;
enum Uintptr : uint64_t {};

// Stands for a field that has no bytes.
struct Nothing {};

// A Go string. Like a string_view, it owns nothing.
class String {
public:
	constexpr String() noexcept = default;
	constexpr String(std::string_view s) noexcept : data_(s.data()), len_(s.size()) {}
	constexpr String(const char *s) noexcept : String(std::string_view(s)) {}
	String(const std::string &s) noexcept : String(std::string_view(s)) {}

	constexpr std::string_view view() const noexcept { return {data_, len_}; }
	constexpr operator std::string_view() const noexcept { return view(); }
	std::string str() const { return std::string(view()); }
	constexpr const char *data() const noexcept { return data_; }
	constexpr size_t size() const noexcept { return len_; }
	constexpr bool empty() const noexcept { return len_ == 0; }

	friend constexpr bool operator==(String a, String b) noexcept { return a.view() == b.view(); }
	friend constexpr bool operator!=(String a, String b) noexcept { return a.view() != b.view(); }
	friend constexpr bool operator<(String a, String b) noexcept { return a.view() < b.view(); }
	// Either side could convert to the other, so a string_view needs its own.
	template <class Traits> friend constexpr bool operator==(String a, std::basic_string_view<char, Traits> b) noexcept { return a.view() == b; }
	template <class Traits> friend constexpr bool operator==(std::basic_string_view<char, Traits> a, String b) noexcept { return a == b.view(); }
	template <class Traits> friend constexpr bool operator!=(String a, std::basic_string_view<char, Traits> b) noexcept { return a.view() != b; }
	template <class Traits> friend constexpr bool operator!=(std::basic_string_view<char, Traits> a, String b) noexcept { return a != b.view(); }
	template <class Traits> friend constexpr bool operator<(String a, std::basic_string_view<char, Traits> b) noexcept { return a.view() < b; }
	template <class Traits> friend constexpr bool operator<(std::basic_string_view<char, Traits> a, String b) noexcept { return a < b.view(); }
	template <class Traits> friend auto &operator<<(std::basic_ostream<char, Traits> &out, String s) { return out << s.view(); }

private:
	const char *data_ = nullptr;
	size_t len_ = 0;
};

// A Go slice. It owns nothing.
template <class T> class Slice {
public:
	constexpr Slice() noexcept = default;
	constexpr Slice(const T *data, size_t size) noexcept : data_(data), len_(size), cap_(size) {}

	const T *data() const noexcept { return data_; }
	size_t size() const noexcept { return len_; }
	bool empty() const noexcept { return len_ == 0; }
	const T *begin() const noexcept { return data_; }
	const T *end() const noexcept { return data_ + len_; }
	const T &operator[](size_t i) const noexcept { return data_[i]; }
	const T &at(size_t i) const { return i < len_ ? data_[i] : throw std::out_of_range("rpcool: index out of range"); }

private:
	friend class Tx;
	const T *data_ = nullptr;
	size_t len_ = 0, cap_ = 0;
};

// Elements that may be changed, until their transaction ends or their buffer is reset.
template <class T> class Span {
public:
	T *data() const noexcept { return data_; }
	size_t size() const noexcept { return len_; }
	T *begin() const noexcept { return data_; }
	T *end() const noexcept { return data_ + len_; }
	T &operator[](size_t i) const noexcept { return data_[i]; }
	operator Slice<T>() const noexcept { return {data_, len_}; }

private:
	friend class Allocator;
	friend class Tx;
	Span(void *data, size_t size) noexcept : data_(static_cast<T *>(data)), len_(size) {}
	T *data_;
	size_t len_;
};

namespace detail::iteration { // apart, so that a call with an iterator finds nothing else here

// An iterator over Ts, but for Self's item(), which gives its place, and its prefix ++.
template <class Self, class T> struct Iterator {
	using iterator_category = std::input_iterator_tag;
	using value_type = T;
	using difference_type = ptrdiff_t;
	using pointer = const T *;
	using reference = const T &;
	reference operator*() const noexcept { return *operator->(); }
	pointer operator->() const noexcept { return static_cast<const Self *>(this)->item(); }
	friend Self operator++(Self &it, int) {
		Self old = it;
		++it;
		return old;
	}
	friend bool operator==(const Self &a, const Self &b) noexcept { return a.operator->() == b.operator->(); }
	friend bool operator!=(const Self &a, const Self &b) noexcept { return !(a == b); }
};

} // namespace detail::iteration

// heap.Vector.
template <class T> class Vector : public Slice<T> {};

// heap.Map. An entry has a key and a value.
template <class K, class Entry, const rpcool_key *Key> class Map {
public:
	using key_type = K;
	using value_type = Entry;

	class iterator : public detail::iteration::Iterator<iterator, Entry> {
	public:
		iterator &operator++() noexcept { return *this = iterator(at_ + 1, end_); }

	private:
		friend Map;
		friend detail::iteration::Iterator<iterator, Entry>;
		const Entry *item() const noexcept { return at_; }
		iterator(const Entry *at, const Entry *end) noexcept : at_(at), end_(end) {
			while (at_ != end_ && at_->hash == 0) at_++;
		}
		const Entry *at_, *end_;
	};

	size_t size() const noexcept { return n_; }
	bool empty() const noexcept { return n_ == 0; }
	iterator begin() const noexcept { return {entries_.begin(), entries_.end()}; }
	iterator end() const noexcept { return {entries_.end(), entries_.end()}; }

	// Returns a pointer to key's value, or null.
	auto find(const K &key) const noexcept {
		auto *e = static_cast<const Entry *>(rpcool_map_find(Key, entries_.data(), static_cast<int64_t>(entries_.size()), seed_, &key));
		return e ? &e->value : nullptr;
	}

private:
	Slice<Entry> entries_;
	size_t n_ = 0;
	uint64_t seed_ = 0;
};

// heap.OrderedMap. An item has a key and a value.
template <class K, class Item, class Node> class OrderedMap {
public:
	using key_type = K;
	using value_type = Item;

	class iterator : public detail::iteration::Iterator<iterator, Item> {
	public:
		iterator &operator++() {
			Step &top = path_[depth_ - 1];
			descend(top.node->kids[++top.i], nullptr);
			return *this;
		}

	private:
		friend OrderedMap;
		friend detail::iteration::Iterator<iterator, Item>;
		struct Step {
			const Node *node;
			size_t i;
		};
		const Item *item() const noexcept { return depth_ ? &path_[depth_ - 1].node->items[path_[depth_ - 1].i] : nullptr; }

		// Goes to the first item from node on that is not less than *from.
		void descend(const Node *node, const K *from) {
			for (size_t i = 0; node; node = node->kids[i]) {
				if (depth_ == path_.size()) throw Error(RPCOOL_E_DAMAGED, 15, "an OrderedMap is damaged");
				for (i = 0; from && i < static_cast<size_t>(node->n) && less(node->items[i].key, *from);) i++;
				path_[depth_++] = {node, i};
			}
			while (depth_ && path_[depth_ - 1].i >= static_cast<size_t>(path_[depth_ - 1].node->n)) depth_--;
		}
		std::array<Step, 25> path_{};
		size_t depth_ = 0;
	};

	size_t size() const noexcept { return n_; }
	bool empty() const noexcept { return n_ == 0; }
	iterator begin() const { return seek(nullptr); }
	iterator end() const noexcept { return {}; }
	iterator lower_bound(const K &key) const { return seek(&key); }

	// Returns a pointer to key's value, or null.
	auto find(const K &key) const {
		const Item *item = seek(&key).item();
		return item && !less(key, item->key) ? &item->value : nullptr;
	}

private:
	// Go's cmp.Less: a NaN comes first.
	static bool less(const K &a, const K &b) noexcept {
		if constexpr (std::is_floating_point_v<K>) {
			if (__builtin_isnan(a)) return !__builtin_isnan(b);
		}
		return a < b;
	}
	iterator seek(const K *from) const {
		iterator it;
		it.descend(root_, from);
		return it;
	}
	const Node *root_ = nullptr;
	size_t n_ = 0;
};

// heap.Time. The zero value is Go's zero time, in the year 1.
class Time {
public:
	using Clock = std::chrono::system_clock;
	constexpr Time() noexcept = default;
	Time(Clock::time_point t) noexcept {
		auto whole = std::chrono::floor<std::chrono::seconds>(t.time_since_epoch());
		seconds_ = whole.count() + epoch;
		nanos_ = static_cast<int32_t>(std::chrono::nanoseconds(t.time_since_epoch() - whole).count());
	}
	bool is_zero() const noexcept { return seconds_ == 0 && nanos_ == 0; }
	int64_t unix_seconds() const noexcept { return seconds_ - epoch; }
	int32_t nanoseconds() const noexcept { return nanos_; }
	int32_t utc_offset_seconds() const noexcept { return offset_; }

private:
	static constexpr int64_t epoch = 62135596800;
	int64_t seconds_ = 0;
	int32_t nanos_ = 0, offset_ = 0;
};

// pm.Mutex, for Tx::lock. It is known by its address.
class Mutex {
	[[maybe_unused]] uint64_t unused_ = 0;
};

// A generated header has one of these for each root and method.
template <class T> struct Root { const rpcool_root *c; };
template <class In, class Out> struct Method { const rpcool_method *c; };

namespace detail {

template <class T> struct Same { using type = T; };
template <class T> using Exactly = typename Same<T>::type; // takes no part in deduction

// A generated header declares rpcool_type_of for each of its structs.
template <class T> struct TypeOf { static constexpr const rpcool_type &value = rpcool_type_of(static_cast<const T *>(nullptr)); };
template <uint64_t Kind> struct Basic { static constexpr rpcool_type value{Kind, 0, nullptr, nullptr, 0, 0}; };
template <uint64_t Kind, class T, size_t N = 0> struct Around { static constexpr rpcool_type value{Kind, N, &TypeOf<T>::value, nullptr, 0, 0}; };
template <> struct TypeOf<bool> : Basic<RPCOOL_BOOL> {};
template <> struct TypeOf<Int> : Basic<RPCOOL_INT> {};
template <> struct TypeOf<int8_t> : Basic<RPCOOL_INT8> {};
template <> struct TypeOf<int16_t> : Basic<RPCOOL_INT16> {};
template <> struct TypeOf<int32_t> : Basic<RPCOOL_INT32> {};
template <> struct TypeOf<int64_t> : Basic<RPCOOL_INT64> {};
template <> struct TypeOf<Uint> : Basic<RPCOOL_UINT> {};
template <> struct TypeOf<uint8_t> : Basic<RPCOOL_UINT8> {};
template <> struct TypeOf<uint16_t> : Basic<RPCOOL_UINT16> {};
template <> struct TypeOf<uint32_t> : Basic<RPCOOL_UINT32> {};
template <> struct TypeOf<uint64_t> : Basic<RPCOOL_UINT64> {};
template <> struct TypeOf<Uintptr> : Basic<RPCOOL_UINTPTR> {};
template <> struct TypeOf<float> : Basic<RPCOOL_FLOAT32> {};
template <> struct TypeOf<double> : Basic<RPCOOL_FLOAT64> {};
template <> struct TypeOf<rpcool_complex64> : Basic<RPCOOL_COMPLEX64> {};
template <> struct TypeOf<rpcool_complex128> : Basic<RPCOOL_COMPLEX128> {};
template <> struct TypeOf<String> : Basic<RPCOOL_STRING> {};
template <class T> struct TypeOf<const T *> : Around<RPCOOL_POINTER, T> {};
template <class T> struct TypeOf<Slice<T>> : Around<RPCOOL_SLICE, T> {};
template <class T, size_t N> struct TypeOf<std::array<T, N>> : Around<RPCOOL_ARRAY, T, N> {};

// Go's size of a T. C++ gives an empty struct or array a byte.
template <class T> inline constexpr size_t bytes = std::is_empty_v<T> ? 0 : sizeof(T);
template <class T, size_t N> inline constexpr size_t bytes<std::array<T, N>> = N * bytes<T>;

// Nothing is mapped where Go keeps values that have no bytes.
template <class T> void assign(T &to, const T &from) noexcept {
	if (bytes<T> > 0) to = from;
}

template <class T> inline constexpr bool writable = false;
template <class T> inline constexpr bool writable<T *> = !std::is_const_v<T>;
template <class T> inline constexpr bool writable<Span<T>> = true;

template <class M> using Mapped = std::remove_const_t<decltype(M::value_type::value)>;

template <class M> const rpcool_type *changeable() {
	using K = typename M::key_type;
	static_assert(std::is_same_v<K, String> || (std::is_scalar_v<K> && sizeof(K) == 8),
	              "only Go can add and delete these keys; use strings or 64-bit numbers, or call a method");
	static_assert(sizeof(Mapped<M>) <= RPCOOL_MAX_VALUE_BYTES, "only Go can add and delete values so large; store pointers, or call a method");
	return &TypeOf<M>::value;
}

template <class F, class... Args> void check(F f, Args... args) {
	rpcool_error err;
	if (f(args..., &err) != 0) throw Error(err.code, err.status, err.message);
}

// Has enter run fn as an rpcool_body. An exception stops here, and is thrown again
// once the library has rolled back and returned: none may unwind Go's frames.
template <class Enter, class F> auto within(Enter enter, F fn) {
	using R = decltype(fn(rpcool_handle{}));
	struct State {
		F &fn;
		std::optional<std::conditional_t<std::is_void_v<R>, Nothing, R>> result;
		std::exception_ptr thrown;
	} state{fn, {}, {}};
	rpcool_body body = [](rpcool_handle tx, void *arg) noexcept {
		State &s = *static_cast<State *>(arg);
		try {
			if constexpr (std::is_void_v<R>) s.fn(tx);
			else s.result.emplace(s.fn(tx));
			return 0;
		} catch (...) {
			s.thrown = std::current_exception();
			return 1;
		}
	};
	rpcool_error err;
	int code = enter(body, &state, &err);
	if (state.thrown) std::rethrow_exception(state.thrown);
	if (code != 0) throw Error(err.code, err.status, err.message);
	if constexpr (!std::is_void_v<R>) return std::move(*state.result);
}

// A handle that is closed with its owner.
class Owner {
public:
	Owner() = default;
	Owner(Owner &&o) noexcept : id(std::exchange(o.id, 0)) {}
	Owner &operator=(Owner o) noexcept { return std::swap(id, o.id), *this; }
	~Owner() {
		if (id) rpcool_close(id, nullptr);
	}
	void close() {
		if (id) check(rpcool_close, id);
		id = 0;
	}
	rpcool_handle id = 0;
};

inline const char *text(const std::string &s) {
	if (s.find('\0') != s.npos) throw Error(RPCOOL_E_BAD_NAME, 3, "bad name: it has a NUL");
	return s.c_str();
}

} // namespace detail

// What a Tx and a Buffer have in common. Memory comes zeroed.
class Allocator {
public:
	template <class T> T *make() { return make_slice<T>(1).data(); }

	template <class T> Span<T> make_slice(size_t n) {
		void *out;
		detail::check(rpcool_new, handle(), &detail::TypeOf<T>::value, n, &out);
		return {out, n};
	}

	String string(std::string_view s) {
		if (s.empty()) return {};
		void *out = memcpy(make_slice<uint8_t>(s.size()).data(), s.data(), s.size());
		return std::string_view(static_cast<const char *>(out), s.size());
	}

	// Copies value and all that it reaches, but for what this heap holds already.
	template <class T> const T *clone(const T &value) {
		const void *out;
		detail::check(rpcool_clone, handle(), &detail::TypeOf<T>::value, &value, &out);
		return static_cast<const T *>(out);
	}

	rpcool_handle handle() const noexcept { return owner_.id; }

protected:
	Allocator() = default;
	detail::Owner owner_;
};

// A transaction. It is for the thread that was given it, until its function returns.
class Tx : public Allocator {
public:
	Tx(const Tx &) = delete;
	Tx &operator=(const Tx &) = delete;
	~Tx() { owner_.id = 0; }

	// Logs an object, or a part of one, and returns it writable. What it points to stays const.
	template <class T> T &edit(const T &place) { return *static_cast<T *>(log(&place, detail::bytes<T>)); }
	template <class T> Span<T> edit_elements(const Slice<T> &s) { return {log(s.data(), s.size() * detail::bytes<T>), s.size()}; }
	template <class T> void set(const T &place, const detail::Exactly<T> &value) { detail::assign(edit(place), value); }

	// Returns value with all that it reaches in the pool, ready to be stored.
	template <class T> T adopt(T value) {
		const T *copy = clone(value);
		detail::assign(value, *copy);
		free(copy);
		return value;
	}

	// Adds an adopted item to a Vector, or to a slice whose array nothing else uses.
	// It frees an array that is outgrown.
	template <class T> void append(const Slice<T> &s, const detail::Exactly<T> &item) {
		T value = adopt(item);
		Slice<T> &grown = edit(s);
		if (s.len_ == s.cap_) {
			Span<T> room = make_slice<T>(s.len_ < 2 ? 4 : 2 * s.len_);
			for (size_t i = 0; i < s.len_; i++) detail::assign(room[i], s[i]);
			if (s.cap_ > 0) free(s.data_);
			grown.data_ = room.data();
			grown.cap_ = room.size();
		}
		set(s[s.len_], value);
		grown.len_++;
	}

	// Keeps the first n elements of such a slice. What the others reached is the caller's to free.
	template <class T> void truncate(const Slice<T> &s, size_t n) {
		if (n > s.len_) throw std::out_of_range("rpcool: truncate cannot lengthen");
		for (T &dropped : edit_elements(Slice<T>(s.data_ + n, s.len_ - n))) detail::assign(dropped, T{});
		edit(s).len_ = n;
		if (n == 0 && s.cap_ > 0) {
			free(s.data_);
			edit(s) = {};
		}
	}

	// Sets key's value in a Map or an OrderedMap, and adopts both. What a replaced or
	// erased value reached is the caller's to free.
	template <class M> void put(const M &map, const typename M::key_type &key, const detail::Mapped<M> &value) {
		detail::check(rpcool_map_put, handle(), detail::changeable<M>(), &map, &key, &value);
	}

	// Reports whether key was there.
	template <class M> bool erase(const M &map, const typename M::key_type &key) {
		bool found;
		detail::check(rpcool_map_delete, handle(), detail::changeable<M>(), &map, &key, &found);
		return found;
	}

	// Frees the object that starts at p, but not what it points to.
	template <class T> void free(const T *p) { detail::check(rpcool_free, handle(), nullptr, detail::bytes<T> ? p : nullptr); }
	void free(String s) { free(s.empty() ? nullptr : s.data()); }

	// Frees all that p reaches in the pool, as heap.FreeAll does.
	template <class T> void free_all(const T *p) { detail::check(rpcool_free, handle(), &detail::TypeOf<T>::value, p); }

	// Takes mutexes until the transaction ends. One call cannot deadlock; several can.
	template <class... More> void lock(const Mutex &first, const More &...more) {
		const void *all[] = {&first, static_cast<const Mutex *>(&more)...};
		detail::check(rpcool_lock, handle(), +all, 1 + sizeof...(more));
	}

private:
	friend class Pool;
	explicit Tx(rpcool_handle id) noexcept { owner_.id = id; }
	void *log(const void *p, size_t size) {
		void *out;
		detail::check(rpcool_log, handle(), p, size, &out);
		return out;
	}
};

// For opening a pool, or dialling.
struct Options {
	uint32_t flags = 0;    // those of rpcool_open, or of rpcool_dial
	Timeout timeout{};
	std::string socket{};  // the daemon's, if not the default
	int64_t max_bytes = 0; // of a new pool, if not the default
};

// A pool, to read. It is safe for many threads, and good while its Pool or Conn is.
class Reader {
public:
	template <class T> const T &root(Root<T> which, Timeout timeout = {}) const {
		const void *out;
		detail::check(rpcool_root_get, id_, which.c, timeout.count(), &out);
		return *static_cast<const T *>(out);
	}

	// For a root whose name is known only at run time.
	template <class T> const T &root(const std::string &name, Timeout timeout = {}) const {
		rpcool_root which{detail::text(name), &detail::TypeOf<T>::value};
		return root(Root<T>{&which}, timeout);
	}

	// Runs fn() while no transaction does, and returns its result.
	template <class F> auto view(F &&fn, Timeout timeout = {}) const {
		return detail::within([&](auto... rest) { return rpcool_view(id_, timeout.count(), rest...); }, [&](rpcool_handle) { return fn(); });
	}

	rpcool_handle handle() const noexcept { return id_; }

protected:
	friend class Conn;
	Reader() = default;
	rpcool_handle id_ = 0;
};

// An open pool. It is safe for many threads.
class Pool : public Reader {
public:
	// api is a generated header's. If the pool has one of its roots with another type, this throws.
	Pool(const rpcool_api &api, const std::string &name, const Options &o = {}) {
		detail::check(rpcool_open, &api, o.socket.empty() ? nullptr : detail::text(o.socket), detail::text(name), o.flags, o.max_bytes,
		              o.timeout.count(), &owner_.id);
		id_ = owner_.id;
	}

	// Runs fn(Tx &) with the pool to itself, commits, and returns its result. An exception rolls back.
	template <class F> auto update(F &&fn, Timeout timeout = {}) { return run(0, fn, timeout); }

	// The same beside others of its kind. fn must lock all that it reads or changes.
	template <class F> auto update_parallel(F &&fn, Timeout timeout = {}) { return run(RPCOOL_PARALLEL, fn, timeout); }

	// Closes now, and throws what the destructor cannot.
	void close() { owner_.close(); }

private:
	template <class F> auto run(uint32_t flags, F &fn, Timeout timeout) {
		using R = std::decay_t<std::invoke_result_t<F &, Tx &>>;
		static_assert(!detail::writable<R>, "a writable pointer or Span must not leave its transaction; return a pointer to const, or a Slice");
		return detail::within([&](auto... rest) { return rpcool_update(id_, flags, timeout.count(), rest...); },
		                      [&](rpcool_handle id) {
			                      Tx tx(id);
			                      return fn(tx);
		                      });
	}
	detail::Owner owner_;
};

// A connection to a channel. It is safe for many threads, each with a Buffer.
class Conn {
public:
	// api is a generated header's. If the server has one of its methods with other types, this throws.
	Conn(const rpcool_api &api, const std::string &name, const Options &o = {}) {
		detail::check(rpcool_dial, &api, o.socket.empty() ? nullptr : detail::text(o.socket), detail::text(name), o.flags, o.timeout.count(),
		              &owner_.id);
	}

	// The channel's pool.
	Reader pool() const {
		Reader r;
		detail::check(rpcool_conn_pool, handle(), &r.id_);
		return r;
	}

	void close() { owner_.close(); }
	rpcool_handle handle() const noexcept { return owner_.id; }

private:
	detail::Owner owner_;
};

// Memory for arguments and replies, and one call at a time. A reply may be null, and lasts until reset.
class Buffer : public Allocator {
public:
	explicit Buffer(const Conn &conn, size_t size = 64 << 10) { detail::check(rpcool_buffer, conn.handle(), size, &owner_.id); }

	// An argument in the buffer or the channel's pool passes uncopied. Any other is cloned.
	template <class In, class Out> const Out *call(Method<In, Out> m, const detail::Exactly<In> *in, Timeout timeout = {}) {
		return send(m, in, 0, timeout);
	}

	// reset and call, in one crossing. All of the argument that is not in the pool is copied, so it may use the last reply.
	template <class In, class Out> const Out *invoke(Method<In, Out> m, const detail::Exactly<In> &in, Timeout timeout = {}) {
		return send(m, &in, RPCOOL_RESET, timeout);
	}

	void reset() { detail::check(rpcool_reset, handle()); }
	void close() { owner_.close(); }

private:
	template <class In, class Out> const Out *send(Method<In, Out> m, const In *in, uint32_t flags, Timeout timeout) {
		const void *out;
		detail::check(rpcool_call, handle(), m.c, in, flags, timeout.count(), &out);
		return static_cast<const Out *>(out);
	}
};

} // namespace rpcool
#endif
