#pragma once

#include <spdlog/spdlog.h>

#include "common/threads.h"
#include "controller/runtime/configuration.h"
#include "controller/runtime/restore_relay.h"
#include "controller/runtime/round_requests.h"
#include "controller/runtime/site_relay.h"
#include "controller/runtime/trace_relay.h"

namespace beaver::controller {

// The running controller, on its two threads. The store's thread may wait for a disk or for etcd.
// It only posts to the loop, and the loop only posts to it, so neither waits for the other.
struct Runtime {
  Runtime(EventLoop& main_loop, UdpSocket socket, const Path& services_file, IdStore& ids,
          ConfigStore& config)
      : loop(main_loop),
        driver(loop, std::move(socket), store_loop(), ids),
        configuration(services_file, ids, config, [this](auto services, auto groups) {
          loop.Post([this, services = std::move(services), groups = std::move(groups)]() mutable {
            driver.Configure(std::move(services), groups);
          });
        }) {}
  ~Runtime() { store_thread.Stop(); }

  EventLoop& store_loop() { return store_thread.loop(); }

  EventLoop& loop;
  LoopThread store_thread;

  // On the loop.
  FleetDriver driver;
  RoundRequests requests{driver};
  TraceRelay traces{driver};
  RestoreRelay restores{driver};
  SiteRelay sites{
      driver, restores,
      [this](const std::string& group, const v1::SiteState& site, EventLoop::Task done) {
        store_loop().Post([=, this, done = std::move(done)] {
          const auto saved =
              configuration.EditSite(group, [&](const v1::SiteState&) { return site; });
          if (!saved.ok())
            spdlog::error("cannot save the role of group {}: {}", group, Message(saved.status()));
          loop.Post(done);
        });
      }};

  // On the store's thread.
  Configuration configuration;
};

}  // namespace beaver::controller
