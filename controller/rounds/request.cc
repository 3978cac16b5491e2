#include "controller/rounds/request.h"

#include <cmath>

namespace beaver::controller {
namespace {

constexpr Nanos kLongestTimeout = 24h;
constexpr Nanos kLongestWatch = 24h * 36500;
constexpr double kLowestRate = 0.001;
constexpr double kHighestRate = 1e6;
constexpr uint64_t kMostInFlight = 1 << 20;
constexpr uint64_t kDefaultInFlight = 1 << 16;

template <typename Proto>
Status ReadChoices(const Proto& proto, Request& request) {
  if (!v1::SwitchMode_IsValid(proto.switch_mode())) {
    return Invalid("this controller does not know that switch mode");
  }
  if (proto.switch_mode() != v1::SWITCH_MODE_UNSPECIFIED) request.mode = proto.switch_mode();
  request.allow_partial = proto.allow_partial();
  if (proto.has_recorders()) {
    request.recorders.emplace(proto.recorders().names().begin(), proto.recorders().names().end());
  }
  return OkStatus();
}

StatusOr<Nanos> ReadTimeout(int64_t nanos, Nanos fallback) {
  if (nanos < 0 || Nanos(nanos) > kLongestTimeout) {
    return Invalid("a timeout must be positive and at most 24h");
  }
  return nanos == 0 ? fallback : Nanos(nanos);
}

}  // namespace

StatusOr<Request> Request::From(const v1::TakeSnapshotRequest& request, ControllerTime now) {
  Request result;
  RETURN_IF_ERROR(ReadChoices(request, result));
  ASSIGN_OR_RETURN(const Nanos timeout, ReadTimeout(request.timeout_ns(), kDefaultTimeout));
  ASSIGN_OR_RETURN(result.collect_timeout,
                   ReadTimeout(request.collect_timeout_ns(), kDefaultCollectTimeout));
  result.deadline = now + timeout;
  return result;
}

StatusOr<Request> Request::From(const v1::WatchRequest& request, ControllerTime now) {
  Request result{.watch = true, .deadline = now + kDefaultTimeout};
  RETURN_IF_ERROR(ReadChoices(request, result));
  const double rate = request.rate_hz() == 0 ? kHighestRate : request.rate_hz();
  if (std::isnan(rate) || rate < kLowestRate || rate > kHighestRate) {
    return Invalid("the rate must be from {} to {} a second", kLowestRate, kHighestRate);
  }
  if (request.in_flight() > kMostInFlight) {
    return Invalid("at most {} ids can be in flight", kMostInFlight);
  }
  if (request.duration_ns() < 0 || Nanos(request.duration_ns()) > kLongestWatch) {
    return Invalid("the duration is out of range");
  }
  result.period = Nanos(std::llround(1e9 / rate));
  result.remaining = request.count() == 0 ? UINT64_MAX : request.count();
  result.in_flight = request.in_flight() == 0 ? kDefaultInFlight : request.in_flight();
  if (request.duration_ns() != 0) result.end = now + Nanos(request.duration_ns());
  return result;
}

}  // namespace beaver::controller
