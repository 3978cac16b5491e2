// The part of AppRecorders that has programs load a state.

#include "backend-xdp/recorders/app/app_recorders.h"

namespace beaver::backend {

std::shared_ptr<Loader> AppRecorders::LoaderOf(const std::string& name) {
  for (const AppRecorderSettings& recorder : recorders_) {
    if (!recorder.restore || std::ranges::count(recorder.Slots(), name) == 0) continue;
    AppLoader::Program program{
        std::bind_front(&AppRecorders::CheckLoadable, this, std::cref(recorder), name),
        std::bind_front(&AppRecorders::StartLoad, this, std::cref(recorder), name), [this, name] {
          const Program* attached = FindSlot(name);
          return attached != nullptr && attached->loaded;
        }};
    return std::make_shared<AppLoader>(loop_, std::move(program), recorder.timeout);
  }
  return nullptr;
}

Status AppRecorders::CheckLoadable(const AppRecorderSettings& recorder, const std::string& slot,
                                   bool has_state) {
  RETURN_IF_ERROR(CheckProcesses(recorder));
  const uint64_t abilities = FindSlot(slot)->abilities;
  if ((abilities & wire::kLoadsCounters) == 0)
    return Failure("the program runs with a libbeaver that is too old to load; restart it");
  if (has_state && (abilities & wire::kHasLoadFunction) == 0)
    return Failure("the program has no load function");
  if (!has_state && (abilities & wire::kHasSaveFunction) != 0)
    return Failure("the program has a save function now, and the snapshot has nothing from one");
  return OkStatus();
}

void AppRecorders::StartLoad(const AppRecorderSettings& recorder, const std::string& slot,
                             std::shared_ptr<AppLoader::Request> request) {
  if (const Status status = CheckLoadable(recorder, slot, request->state.valid()); !status.ok())
    return request->result.set_value(status);
  Program& program = *FindSlot(slot);
  EndLoad(program, Failure("a later load has replaced this one"));
  std::vector<int> files = {request->counters.get()};
  if (request->state.valid()) files.push_back(request->state.get());
  program.loaded = false;
  program.loading = std::move(request);
  if (!wire::Send(program.socket.get(), wire::Message::Of(wire::Type::kLoad, ++program.loads_sent),
                  files))
    EndLoad(program, ErrnoError("cannot reach the program"));
}

void AppRecorders::EndLoad(Program& program, const Status& result) {
  if (!program.loading) return;
  program.loaded = result.ok();
  std::exchange(program.loading, nullptr)->result.set_value(result);
}

}  // namespace beaver::backend
