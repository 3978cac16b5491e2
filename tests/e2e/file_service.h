// A lab whose "service" on each backend is one file, which a command recorder saves and restores.
#pragma once

#include "tests/e2e/lab_fixture.h"

namespace beaver::test {

class FileServiceTest : public LabTest {
 protected:
  // Each command runs the script HOOK.BACKEND first, if there is one.
  void StartFiles(lab::Spec spec = {.slbs = 1, .backends = 2}) {
    const Path script = scratch_.Write("recipe", fmt::format(R"sh(#!/bin/sh
cd {}
echo "$1" >>"log.$BEAVER_BACKEND"
[ ! -e "$1.$BEAVER_BACKEND" ] || . "./$1.$BEAVER_BACKEND"
case $1 in
  cut) echo ready; read -r _; cp "$BEAVER_BACKEND" "$BEAVER_WORK_DIR/state" && echo done ;;
  collect) cat "$BEAVER_WORK_DIR/state" ;;
  restore) cat >"$BEAVER_BACKEND" ;;
esac
)sh",
                                                             scratch_.path().native()));
    std::filesystem::permissions(script, std::filesystem::perms::owner_all);
    spec.recorders = fmt::format(
        "  - {{kind: command, name: file, recipe: [{}], restore: true, hold_timeout: 1m}}\n",
        script.native());
    SetStates("first", spec.backends);
    StartLab(Roomy(spec));
  }

  void SetStates(const std::string& word, int backends = 2) const {
    for (int i = 0; i < backends; ++i)
      scratch_.Write(fmt::format("backend{}", i), fmt::format("{}{}", word, i));
  }
  std::string Read(const std::string& name) const {
    return ReadFile(scratch_.path() / name).value_or("");
  }
  std::string States() const { return Read("backend0") + " " + Read("backend1"); }

  void Hook(const std::string& name, const std::string& script) const {
    scratch_.Write(name, script + "\n");
  }
  void Unhook(const std::string& name) const { std::filesystem::remove(scratch_.path() / name); }
  // Makes the command wait until it is unhooked.
  void Block(const std::string& name) const {
    Hook(name, fmt::format("echo $$ >blocked; while [ -e {} ]; do sleep 0.02; done", name));
  }
  lab::Process AwaitBlocked() const {
    Await("a command to block", [&] { return Read("blocked").ends_with('\n'); });
    const lab::Process command = lab::Process::Find(std::stoi(Read("blocked"))).value();
    Unhook("blocked");
    return command;
  }

  std::string Backup(const std::string& name = "backup") const {
    v1::TakeSnapshotRequest request = Request();
    request.set_name(name);
    return AwaitVerdict("accepted", request).id();
  }
};

}  // namespace beaver::test
