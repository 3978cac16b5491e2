#include "controller/cluster/election.h"

#include <spdlog/spdlog.h>

namespace beaver::controller {
namespace {

constexpr std::chrono::seconds kLeaseLifetime = 2s;  // The least that etcd grants by default.
constexpr Nanos kElectionInterval = 200ms;
constexpr std::string_view kCandidates = "controllers/";  // Then NAME/LEASE.

}  // namespace

Election::Election(EtcdClient& etcd, std::string name, std::string address)
    : etcd_(etcd),
      name_(std::move(name)),
      address_(std::move(address)),
      thread_(std::bind_front(&Election::Run, this)) {}

std::optional<EtcdClient::Fence> Election::Term() {
  const std::lock_guard lock(mutex_);
  return !resigning_ && SteadyClock::now() < lease_end_ ? term_ : std::nullopt;
}

void Election::Resign() {
  const std::lock_guard lock(mutex_);
  resigning_ = true;
}

void Election::Withdraw() {
  Resign();
  thread_ = {};
}

std::vector<v1::ControllerStatus> Election::Controllers() {
  const std::lock_guard lock(mutex_);
  std::vector<v1::ControllerStatus> controllers = controllers_;
  if (!controllers.empty()) controllers.front().set_leader(SteadyClock::now() < lease_end_);
  return controllers;
}

Status Election::Problem() {
  const std::lock_guard lock(mutex_);
  return problem_;
}

void Election::Run(const std::stop_token& stop) {
  while (!stop.stop_requested()) {
    const Status status = Step();
    std::unique_lock lock(mutex_);
    if (!status.ok() && status != problem_) spdlog::warn(Message(status));
    problem_ = status;
    std::condition_variable_any().wait_for(lock, stop, kElectionInterval, [] { return false; });
  }
  Resign();
  if (lease_.id != 0) etcd_.Revoke(lease_.id).IgnoreError();  // Or else it expires.
}

Status Election::Step() {
  std::unique_lock lock(mutex_);
  const bool resigning = resigning_;
  lock.unlock();
  if (resigning) {
    if (lease_.id != 0) RETURN_IF_ERROR(etcd_.Revoke(lease_.id));
    lease_ = {};
    lock.lock();
    term_.reset();
    resigning_ = false;
    lock.unlock();
  }
  const auto start = SteadyClock::now();  // etcd counts the lease from some later moment.
  RETURN_IF_ERROR(HoldLease());
  ASSIGN_OR_RETURN(auto entries, etcd_.List(std::string(kCandidates)));
  Observe(std::move(entries), start + lease_.lifetime - lease_.lifetime / 16);
  return OkStatus();
}

Status Election::HoldLease() {
  if (lease_.id != 0) {
    ASSIGN_OR_RETURN(lease_, etcd_.Renew(lease_.id));
    if (lease_.lifetime != 0s) return OkStatus();
  }
  ASSIGN_OR_RETURN(lease_, etcd_.Grant(kLeaseLifetime));
  key_ = fmt::format("{}{}/{:x}", kCandidates, name_, lease_.id);
  return etcd_.Write({key_, 0}, {{key_, address_}}, lease_.id);
}

void Election::Observe(std::vector<EtcdClient::Entry> entries, SteadyClock::time_point lease_end) {
  std::ranges::sort(entries, {}, &EtcdClient::Entry::created);
  const std::lock_guard lock(mutex_);
  if (std::ranges::count(entries, key_, &EtcdClient::Entry::key) == 0) resigning_ = true;
  term_.reset();
  if (!entries.empty() && entries.front().key == key_) term_ = {key_, entries.front().created};
  lease_end_ = lease_end;
  controllers_.clear();
  for (const EtcdClient::Entry& entry : entries) {
    const std::string tail = entry.key.substr(kCandidates.size());
    const std::string name = tail.substr(0, tail.find('/'));
    // One that has restarted has two keys for a moment.
    if (std::ranges::count(controllers_, name, &v1::ControllerStatus::name) != 0) continue;
    controllers_.emplace_back().set_name(name);
    controllers_.back().set_address(entry.value);
  }
}

}  // namespace beaver::controller
