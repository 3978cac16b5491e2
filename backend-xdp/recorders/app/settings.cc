#include "backend-xdp/recorders/app/settings.h"

#include <sys/un.h>

#include "backend-xdp/recorders/app/app_recorders.h"

namespace beaver::backend {
namespace {

AppRecorderSettings ReadAppRecorder(const RecorderSettings::Entry& entry) {
  entry.keys.ExpectKeys({"kind", "name", "processes", "timeout", "handler_timeout", "restore"});
  AppRecorderSettings app{entry.Name()};
  if (const auto count = entry.keys.Find("processes")) app.processes = count->Integer(1, 256);
  if (const auto timeout = entry.keys.Find("timeout")) app.timeout = timeout->Duration(1ms, 24h);
  if (const auto timeout = entry.keys.Find("handler_timeout")) {
    app.handler_timeout = timeout->Duration(1ms, 1h);
  }
  if (const auto restore = entry.keys.Find("restore")) app.restore = restore->Boolean();
  return app;
}

}  // namespace

std::vector<std::string> AppRecorderSettings::Slots() const {
  if (processes == 1) return {name};
  std::vector<std::string> slots;
  for (size_t i = 0; i < processes; ++i) slots.push_back(fmt::format("{}.{}", name, i));
  return slots;
}

std::string AppSettings::Add(const Entry& entry) {
  if (AppSocket(entry.settings).native().size() >= sizeof(sockaddr_un::sun_path)) {
    entry.root.Get("run_dir").Fail("run_dir is too long a path to hold a socket");
  }
  return recorders_.emplace_back(ReadAppRecorder(entry)).name;
}

std::optional<Status> AppSettings::Try(const std::string& name, const Settings& /*settings*/,
                                       const std::stop_token& /*stop*/) const {
  if (std::ranges::count(recorders_, name, &AppRecorderSettings::name) == 0) return std::nullopt;
  return Failure(
      "{} is an app recorder, which saves only for a snapshot; \"beaverctl status\" says whether "
      "its program is attached",
      Quoted(name));
}

StatusOr<std::unique_ptr<Recorder>> AppSettings::Open(const RecorderContext& context) const {
  return AppRecorders::Open(context, recorders_);
}

}  // namespace beaver::backend
