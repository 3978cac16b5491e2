---
- name: Install the new packages
  ansible.builtin.import_tasks: install.yml

- name: Restart the daemon
  ansible.builtin.systemd:
    name: "{{ beaver_host_daemon }}"
    daemon_reload: true
    state: restarted

- name: Wait for the daemon
  ansible.builtin.import_tasks: await.yml
