---
# The first release has no such command.
- name: Read the daemon's commands
  ansible.builtin.command: "{{ beaver_host_daemon }} --help"
  register: beaver_host_help
  changed_when: false
  check_mode: false

- name: Note whether it can check a file
  ansible.builtin.set_fact:
    beaver_host_checks: "{{ beaver_host_help.stdout is search('(?m)^ +check ') }}"
