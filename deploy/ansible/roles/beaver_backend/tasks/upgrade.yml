---
- name: Take the role
  ansible.builtin.import_tasks: identity.yml

- name: Compare the versions
  ansible.builtin.import_role:
    name: beaver_host
    tasks_from: outdated

- name: Upgrade the agent
  when: beaver_host_outdated
  vars:
    controller: "{{ groups.beaver_controllers[0] }}"
    backends: "{{ (beaver_backend_status.stdout | from_json).backends }}"
    own: "{{ backends | selectattr('name', '==', inventory_hostname) | first }}"
    serving: "{{ backends | selectattr('group', '==', own.group) | selectattr('pool', '==', 'serving') | rejectattr('drained') | list }}"
    # The last one that serves stays in the pool. Restarting an agent drops no packet anyway.
    drains: "{{ own in serving and serving | length > 1 }}"
  block:
    - name: Read the pool
      ansible.builtin.command: beaverctl status --output json
      delegate_to: "{{ controller }}"
      register: beaver_backend_status
      until: >-
        beaver_backend_status.rc == 0 and (beaver_backend_status.stdout | from_json).backends
        | selectattr('name', '==', inventory_hostname) | rejectattr('pool', 'none') | list
      retries: 15
      delay: 1
      changed_when: false
      check_mode: false

    - name: Drain the backend
      ansible.builtin.command: beaverctl backend drain {{ inventory_hostname }}
      delegate_to: "{{ controller }}"
      changed_when: true
      when: drains

    - name: Let its connections end
      ansible.builtin.wait_for:
        timeout: "{{ beaver_backend_drain_seconds }}"
      when: drains

    - name: Install and restart
      ansible.builtin.import_role:
        name: beaver_host
        tasks_from: upgrade

    - name: Enable the backend
      ansible.builtin.command: beaverctl backend enable {{ inventory_hostname }}
      delegate_to: "{{ controller }}"
      changed_when: true
      when: drains
