---
- name: Take the role
  ansible.builtin.import_tasks: identity.yml

- name: Find the timers
  ansible.builtin.find:
    paths: /etc/systemd/system/timers.target.wants
    patterns: beaver-snapshot@*
    file_type: link
  register: beaver_controller_timers

- name: Remove the controller
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: remove

- name: Remove its other files
  ansible.builtin.file:
    path: "{{ item }}"
    state: absent
  loop: >-
    {{ ['/etc/beaver/services.yaml', '/etc/beaver/etcd-client.pem', '/etc/beaver/etcd-password', '/etc/udev/rules.d/60-beaver-ptp.rules']
    + beaver_controller_timers.files | map(attribute='path') | list
    + (['/var/lib/beaver'] if beaver_remove_store | bool else []) }}
