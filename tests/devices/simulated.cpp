// A second device for torch, under the key PrivateUse1. Its memory is the host's and its kernels
// are the CPU's. Like a GPU, it refuses operands from another device, and it has its own thread in
// autograd. It counts the calls at which a GPU would make the host wait.

#define TORCH_ASSERT_ONLY_METHOD_OPERATORS  // Only the operators that are used, which builds faster.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/GeneratorForPrivateuseone.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/native/CPUFallback.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/convolution.h>
#include <ATen/ops/convolution_backward.h>
#include <ATen/ops/from_blob.h>
#include <ATen/ops/set_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <c10/core/impl/alloc_cpu.h>
#include <torch/library.h>

#include <cstring>
#include <string>
#include <unordered_set>

// Python reads and sets these through ctypes.
extern "C" {
long reads = 0, uploads = 0;
bool has_float64 = true;
}

namespace {

using at::IntArrayRef;
using at::Tensor;
using std::optional;

constexpr auto kType = c10::DeviceType::PrivateUse1;
const c10::Device kDevice(kType, 0);
const c10::DispatchKeySet kKeys(c10::DispatchKey::PrivateUse1);

// The host needs a value for these: their result, or its shape.
const std::unordered_set<std::string> kReading = {
    "aten::_linalg_check_errors", "aten::_unique", "aten::_unique2", "aten::bincount",
    "aten::equal", "aten::masked_select", "aten::nonzero", "aten::unique_consecutive",
    "aten::unique_dim"};
// These take a single number from the CPU, as the pointwise operators do.
const std::unordered_set<std::string> kTakingScalars = {
    "aten::_index_put_impl_", "aten::fill_", "aten::floor_divide", "aten::index_fill_",
    "aten::masked_fill_", "aten::where"};

// While one of these lives, copies belong to the simulation and are not counted.
struct Emulating {
  static inline thread_local int depth = 0;
  Emulating() { ++depth; }
  ~Emulating() { --depth; }
};

void count(long& calls) { calls += Emulating::depth == 0; }

struct Memory final : at::Allocator {
  at::DataPtr allocate(size_t bytes) override {
    void* data = c10::alloc_cpu(bytes);
    return {data, data, c10::free_cpu, kDevice};
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    std::memcpy(to, from, bytes);
  }
} memory;

// One device with one stream, on which all work is done at once.
struct Guard final : c10::impl::DeviceGuardImplInterface {
  static c10::Stream only() { return c10::Stream(c10::Stream::DEFAULT, kDevice); }
  c10::DeviceType type() const override { return kType; }
  c10::DeviceIndex deviceCount() const noexcept override { return 1; }
  c10::Device getDevice() const override { return kDevice; }
  c10::Device exchangeDevice(c10::Device) const override { return kDevice; }
  void setDevice(c10::Device) const override {}
  void uncheckedSetDevice(c10::Device) const noexcept override {}
  c10::Stream getStream(c10::Device) const noexcept override { return only(); }
  c10::Stream getDefaultStream(c10::Device) const override { return only(); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return only(); }
  bool queryStream(const c10::Stream&) const override { return true; }
  void synchronizeStream(const c10::Stream&) const override {}
  void synchronizeDevice(c10::DeviceIndex) const override {}
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  bool queryEvent(void*) const override { return true; }
};

struct Generator final : at::CPUGeneratorImpl {
  Generator() {
    device_ = kDevice;
    key_set_ = kKeys;
  }
};

at::Generator new_generator(c10::DeviceIndex) { return at::make_generator<Generator>(); }

struct Hooks final : at::PrivateUse1HooksInterface {
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
#ifndef TORCH_2_6
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  at::Generator getNewGenerator(c10::DeviceIndex i) const override { return new_generator(i); }
#endif
};

#ifdef TORCH_2_6
REGISTER_GENERATOR_PRIVATEUSE1(new_generator)
#endif

at::ScalarType supported(optional<at::ScalarType> asked) {
  auto dtype = c10::dtype_or_default(asked);
  bool is_double = c10::toRealValueType(dtype) == at::kDouble;
  TORCH_CHECK_TYPE(has_float64 || !is_double, "The simulated device has no float64.");
  return dtype;
}

Tensor empty(IntArrayRef shape, optional<at::ScalarType> dtype, optional<at::Layout>,
             optional<at::Device>, optional<bool>, optional<at::MemoryFormat> format) {
  return at::detail::empty_generic(shape, &memory, kKeys, supported(dtype), format);
}

Tensor empty_strided(IntArrayRef shape, IntArrayRef strides, optional<at::ScalarType> dtype,
                     optional<at::Layout>, optional<at::Device>, optional<bool>) {
  return at::detail::empty_strided_generic(shape, strides, &memory, kKeys, supported(dtype));
}

// Returns a tensor of the CPU over the same memory.
Tensor alias(const Tensor& x) {
  auto found = at::from_blob(x.data_ptr(), x.sizes(), x.strides(), at::dtype(x.scalar_type()));
  found._set_conj(x.is_conj());
  found._set_neg(x.is_neg());
  return found;
}

const Tensor& resize(const Tensor& x, IntArrayRef shape, optional<at::MemoryFormat> format) {
  if (x.sizes() != shape) x.unsafeGetTensorImpl()->set_sizes_contiguous(shape);
  if (format) x.unsafeGetTensorImpl()->empty_tensor_restride(*format);
  const auto& storage = x.storage();
  auto bytes = at::detail::computeStorageNbytes(shape, x.strides(), x.itemsize(), x.storage_offset());
  if (bytes > storage.nbytes()) {
    auto larger = memory.allocate(bytes);
    if (storage.nbytes()) memory.copy_data(larger.get(), storage.data(), storage.nbytes());
    storage.set_data_ptr_noswap(std::move(larger));
    storage.set_nbytes(bytes);
  }
  return x;
}

Tensor& set_storage(Tensor& x, at::Storage storage, int64_t offset, IntArrayRef shape,
                    IntArrayRef strides) {
  auto& own = *x.unsafeGetTensorImpl();
  own.set_storage_keep_dtype(std::move(storage));
  own.set_storage_offset(offset);
  strides.empty() ? own.set_sizes_contiguous(shape) : own.set_sizes_and_strides(shape, strides);
  return x;
}

Tensor copy(const Tensor& from, const Tensor& to, bool /* non_blocking */) {
  if (to.numel() == 0) return to;
  if (to.is_cpu()) count(reads);
  if (from.is_cpu()) count(uploads);
  alias(to).copy_(alias(from));
  return to;
}

Tensor resize_and_copy(const Tensor& from, const Tensor& to) {
  return copy(from, to.sizes() == from.sizes() ? to : to.resize_(from.sizes()), false);
}

at::Scalar item(const Tensor& x) {
  count(reads);
  return alias(x).item();
}

// Runs any other operator on the CPU, once its arguments have been checked.
void emulate(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const auto& name = op.schema().name();
  const auto& arguments = op.schema().arguments();
  bool takes_scalars = op.hasTag(at::Tag::pointwise) || kTakingScalars.count(name);
  at::Generator given, twin;  // The CPU draws the same numbers, from a generator of its own.
  auto value = stack->end() - arguments.size();
  for (const auto& argument : arguments) {
    auto check = [&](const Tensor& x) {
      bool is_scalar = takes_scalars && x.defined() && x.dim() == 0 && !argument.alias_info();
      TORCH_CHECK(!x.defined() || !x.is_cpu() || is_scalar, "Expected all tensors to be on the ",
                  "same device, but ", argument.name(), " of ", name, " is on the CPU.");
    };
    if (value->isTensor()) {
      check(value->toTensor());
    } else if (value->isTensorList()) {
      for (const Tensor& x : value->toTensorVector()) check(x);
    } else if (value->isGenerator()) {
      given = value->toGenerator();
      TORCH_CHECK(given.device() == kDevice, name, " got a generator of the CPU.");
      *value = twin = at::detail::createCPUGenerator();
      twin.set_state(given.get_state());
    }
    ++value;
  }
  if (kReading.count(name)) count(reads);
  Emulating scope;
  at::native::cpu_fallback(op, stack);
  if (given.defined()) given.set_state(twin.get_state());
}

// A new device gets convolutions under names of their own, which the CPU does not have.
Tensor convolve(const Tensor& x, const Tensor& weight, const optional<Tensor>& bias,
                IntArrayRef stride, IntArrayRef padding, IntArrayRef dilation, bool transposed,
                IntArrayRef output_padding, int64_t groups) {
  Emulating scope;
  return at::convolution(alias(x), alias(weight), bias && bias->defined() ? alias(*bias) : Tensor(),
                         stride, padding, dilation, transposed, output_padding, groups)
      .to(kDevice);
}

std::tuple<Tensor, Tensor, Tensor> convolve_backward(
    const Tensor& seed, const Tensor& x, const Tensor& weight, IntArrayRef stride,
    IntArrayRef padding, IntArrayRef dilation, bool transposed, IntArrayRef output_padding,
    int64_t groups, std::array<bool, 3> wanted) {
  Emulating scope;
  auto found = at::convolution_backward(alias(seed), alias(x), alias(weight),
                                        seed.sizes().slice(1, 1), stride, padding, dilation,
                                        transposed, output_padding, groups, wanted);
  auto back = [](auto... g) { return std::tuple((g.defined() ? g.to(kDevice) : g)...); };
  return std::apply(back, found);
}

C10_REGISTER_GUARD_IMPL(PrivateUse1, Guard);

}  // namespace

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  c10::SetAllocator(kType, &memory);
  at::RegisterPrivateUse1HooksInterface(new Hooks);
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("resize_", resize);
  library.impl("set_.source_Storage", at::native::set_);
  library.impl("set_.source_Storage_storage_offset", set_storage);
  library.impl("_copy_from", copy);
  library.impl("_copy_from_and_resize", resize_and_copy);
  library.impl("_local_scalar_dense", item);
  library.impl("convolution_overrideable", convolve);
  library.impl("convolution_backward_overrideable", convolve_backward);
  // Views touch no data, so torch's own serve any device.
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("unfold", at::native::unfold);
  library.impl("view", at::native::view);
  library.impl("view_as_complex", at::native::view_as_complex);
  library.impl("view_as_real", at::native::view_as_real);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<emulate>());
}

TORCH_LIBRARY_IMPL(_, AutocastPrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFallthrough());
}
