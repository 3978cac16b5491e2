---
- name: Read the installed version
  ansible.builtin.command:
    argv: [dpkg-query, --show, "--showformat=${db:Status-Status} ${Version}", "{{ beaver_host_daemon }}"]
  register: beaver_host_query
  changed_when: false
  failed_when: false
  check_mode: false

- name: Note the installed version
  ansible.builtin.set_fact:
    beaver_host_version: "{{ beaver_host_query.stdout.split()[1] if beaver_host_query.stdout.startswith('installed ') else '' }}"
    beaver_host_files: "{{ query('fileglob', beaver_packages + '/' + beaver_host_daemon + '_*.deb') }}"
