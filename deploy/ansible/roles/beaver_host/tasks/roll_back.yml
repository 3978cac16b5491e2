---
# For a role's "rescue". The play still fails, so that no further host gets the same file.
- name: Note whether this role has replaced its file
  ansible.builtin.set_fact:
    beaver_host_replaced: "{{ (beaver_host_configuration.backup_file | default('')).startswith('/etc/beaver/%s.yaml' % beaver_host_role) }}"

- name: Go back to the last configuration
  when: beaver_host_replaced
  block:
    - name: Put the last file back
      ansible.builtin.copy:
        src: "{{ beaver_host_configuration.backup_file }}"
        dest: /etc/beaver/{{ beaver_host_role }}.yaml
        remote_src: true
        mode: "0644"

    - name: Let the daemon start although it has just failed
      ansible.builtin.command: systemctl reset-failed {{ beaver_host_daemon }}  # noqa command-instead-of-module
      changed_when: true

    - name: Restart the daemon
      ansible.builtin.systemd:
        name: "{{ beaver_host_daemon }}"
        state: restarted

- name: Stop the play
  ansible.builtin.fail:
    msg: >-
      "{{ ansible_failed_task.name }}" has failed{{ ', so %s runs on its last configuration again' % beaver_host_daemon
      if beaver_host_replaced else '' }}
