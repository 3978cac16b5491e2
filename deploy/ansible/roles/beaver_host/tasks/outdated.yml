---
- name: Inspect the host
  ansible.builtin.import_tasks: inspect.yml

- name: Check that the host is set up
  ansible.builtin.assert:
    that: beaver_host_version != ''
    fail_msg: "{{ beaver_host_daemon }} is not installed; run site.yml"
    quiet: true

# An upgrade that was cut short leaves the old program running, and the kernel marks its file.
- name: Find the running program
  ansible.builtin.shell: readlink "/proc/$(systemctl show --property MainPID --value {{ beaver_host_daemon }})/exe"
  register: beaver_host_program
  changed_when: false
  failed_when: false
  check_mode: false

- name: Note whether it needs an upgrade
  ansible.builtin.set_fact:
    beaver_host_outdated: >-
      {{ beaver_host_files | select('search', ('_' + beaver_host_version + '_') | regex_escape) | list == []
      or beaver_host_program.stdout != '/usr/bin/' + beaver_host_daemon }}
