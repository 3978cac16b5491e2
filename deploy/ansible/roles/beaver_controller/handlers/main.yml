---
- name: Apply the device rule
  ansible.builtin.shell: udevadm control --reload && udevadm trigger --settle --subsystem-match=ptp
  changed_when: true
