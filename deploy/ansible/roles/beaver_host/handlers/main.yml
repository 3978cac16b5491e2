---
- name: Load the kernel's settings
  ansible.builtin.command:
    argv: [/lib/systemd/systemd-sysctl, "/etc/sysctl.d/60-{{ beaver_host_daemon }}.conf"]
  changed_when: true
